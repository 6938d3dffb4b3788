"""The private names of torchsde that we rely on, checked on import."""

import importlib
import inspect
import math
from typing import Any

import torchsde

# For each module, its names and the leading parameters that we count on.
EXPECTED: dict[str, dict[str, str]] = {
    "settings": {"METHODS": ""},
    "_core.methods": {"select": "method sde_type"},
    "_core.sdeint": {"check_contract": "sde y0 ts bm method adaptive options names logqp"},
    "_core.base_sde": {"ForwardSDE": "sde"},
    "_core.base_solver": {
        "BaseSDESolver.__init__": "self sde bm dt adaptive rtol atol dt_min options",
        "BaseSDESolver.integrate": "self y0 ts extra0",
        "BaseSDESolver.step": "self t0 t1 y0 extra0",
    },
    "_core.adaptive_stepping": {
        "compute_error": "y11 y12 rtol atol eps",
        "update_step_size": "error_estimate prev_step_size safety facmin facmax prev_error_ratio",
    },
    "_core.adjoint": {
        "_select_default_adjoint_method": "sde method adjoint_method",
        "_SdeintAdjointMethod.forward": (
            "ctx sde ts dt bm solver method adjoint_method adjoint_adaptive adjoint_rtol "
            "adjoint_atol dt_min adjoint_options len_extras y0"
        ),
    },
    "_brownian.brownian_interval": {"BrownianInterval._start": "", "BrownianInterval._end": ""},
}


def check_internals() -> None:
    for module, names in EXPECTED.items():
        for name, parameters in names.items():
            if not _is_as_expected(module, name, parameters.split()):
                wanted = f"({', '.join(parameters.split())})" if parameters else ""
                raise ImportError(
                    f"torchsde-conformal needs torchsde.{module}.{name}{wanted}, which torchsde "
                    f"{torchsde.__version__} lacks or has changed. Install torchsde==0.2.6."
                )


def _is_as_expected(module: str, name: str, parameters: list[str]) -> bool:
    try:
        found: Any = _module(module)
        for part in name.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError):
        return False
    return (
        not parameters or list(inspect.signature(found).parameters)[: len(parameters)] == parameters
    )


def _module(name: str) -> Any:
    return importlib.import_module(f"torchsde.{name}")


def brownian_domain(bm: torchsde.BaseBrownian) -> tuple[float, float]:
    """The times for which `bm` is defined, as far as can be told."""
    if isinstance(bm, torchsde.ReverseBrownian):
        start, end = brownian_domain(bm.base_brownian)
        return -end, -start
    interval = getattr(bm, "_interval", bm)
    if isinstance(interval, torchsde.BrownianInterval):
        return interval._start, interval._end
    return -math.inf, math.inf


check_internals()
settings = _module("settings")
methods = _module("_core.methods")
sdeint = _module("_core.sdeint")
adjoint = _module("_core.adjoint")
adaptive_stepping = _module("_core.adaptive_stepping")
ForwardSDE: Any = _module("_core.base_sde").ForwardSDE
BaseSDESolver: Any = _module("_core.base_solver").BaseSDESolver
