"""Checks on the arguments that the studies share."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._arguments import integer, positive_number, rounding_of
from .._model.modes import solver_modes
from .._model.probes import check_derivatives
from .._model.sde import LangevinSDE
from .._solve.schedule import count_steps
from .._torchsde.stepping import method_names


def checked_start(sde: Any, name: str, y: Any) -> Tensor:
    """Check the model and its initial state, and return that state without its graph."""
    if not isinstance(sde, LangevinSDE):
        raise TypeError(
            f"`sde` must be a LangevinSDE, got {type(sde).__name__}. Wrap the potential in "
            "torchsde_conformal.LangevinSDE."
        )
    for part in ("f", "g", "g_prod"):
        if getattr(getattr(sde, part), "__func__", None) is not getattr(LangevinSDE, part):
            raise TypeError(
                f"`sde` is a {type(sde).__name__} with its own `{part}`, which a study would "
                "ignore. Put the change into `force=` or the coefficients."
            )
    sde._check_state(name, y)
    if len(y) == 0:
        raise ValueError(f"`{name}` must hold at least one path, got shape {tuple(y.shape)}.")
    sde._equation(y)
    return y.detach()


def check_force(sde: LangevinSDE, y: Tensor, *, needs_jacobian: bool = False) -> None:
    field = sde._field(y)
    with solver_modes(y.device):
        q = y.chunk(2, dim=1)[0].clone()
        check_derivatives(field, q.new_zeros(()), q, needs_jacobian=needs_jacobian)


def check_method(name: str, method: Any) -> None:
    if method not in method_names():
        raise ValueError(f"`{name}` must name one of {method_names()}, got {method!r}.")


def check_observables(observables: Any) -> None:
    example = '{"x": lambda q, p: q[:, 0]}'
    if not isinstance(observables, Mapping):
        raise TypeError(f"`observables` must be a dict, such as {example}, got {observables!r}.")
    if not observables:
        raise ValueError(f"`observables` is empty. Give at least one, such as {example}.")
    for name, observable in observables.items():
        if not isinstance(name, str) or not callable(observable):
            raise TypeError(
                f"`observables` must map names to functions of (q, p), such as {example}, got "
                f"{name!r}: {observable!r}."
            )


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else integer("seed", seed)


def steps_until(time: Any, dt: Any, names: tuple[str, str] = ("t1", "dt")) -> int:
    """How many steps `sdeint` takes from zero to `time`."""
    end, step = positive_number(names[0], time), positive_number(names[1], dt)
    return count_steps([0.0, end], step, rounding_of(time), rounding_of(dt))[0]
