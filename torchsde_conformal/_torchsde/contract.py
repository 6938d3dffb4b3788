"""Checking the arguments of `sdeint`, in place of torchsde's own check.

That one rounds the times to the state's dtype, and calls `g`, which is dense.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from .._arguments import rounding_of
from .._model.equation import Equation
from .._model.modes import solver_modes
from .._model.sde import LangevinSDE, check_model
from .._noise.grid import GridBrownian
from .._schemes.scheme import Scheme
from .._solve.memory import check_output_fits
from .._solve.options import Options, parse_options
from .internals import brownian_domain

# Stands for `adjoint_params=None`, which torchsde replaces by `parameters()` before we see it.
EVERY_TENSOR = torch.zeros((), requires_grad=True, device="cpu")


@dataclass(frozen=True)
class Call:
    """A checked call. torchsde hands it on to our solver in the place of the SDE."""

    model: LangevinSDE
    equation: Equation
    ts: list[float]
    rounding: float
    time_dtype: torch.dtype
    options: Options
    sde_type = "ito"  # with additive noise the two calculi agree
    noise_type = "additive"

    def parameters(self) -> Iterator[Tensor]:
        yield EVERY_TENSOR


def check_call(
    scheme: Scheme,
    sde: Any,
    y0: Tensor,
    ts: Any,
    bm: Any,
    adaptive: bool,
    options: Any,
    names: Any,
    logqp: bool,
) -> Call:
    check_model(sde, scheme.name, ", or use one of torchsde's own methods")
    for name, value in (("names", names), ("logqp", logqp)):
        if value:
            raise ValueError(
                f"{scheme.name} reads the model's structure and not its `f` and `g`, so it cannot "
                f"take `{name}={value!r}`. Leave it out, or use one of torchsde's own methods."
            )
    parsed = parse_options(options, scheme.name)
    sde._check_state("y0", y0)
    times = _parse_times(ts)
    check_output_fits(len(times), y0)
    with solver_modes(y0.device):
        equation = sde._equation(y0)
    if scheme.damping_limits is not None and not equation.friction.is_scalar:
        raise ValueError(
            f"{scheme.name} needs one `friction` value for all coordinates, got shape "
            f"{tuple(sde.friction.shape)}. Pass a scalar or a PerSample, or use "
            'method="conformal4" or "baoab".'
        )
    if bm is not None:
        _check_brownian(scheme, bm, y0, equation.channels, adaptive)
        _check_domain(bm, times)
    time_dtype = torch.promote_types(y0.dtype, ts.dtype) if isinstance(ts, Tensor) else y0.dtype
    return Call(sde, equation, times, rounding_of(ts), time_dtype, parsed)


def check_for_torchsde_method(sde: LangevinSDE, y0: Tensor, ts: Any) -> "_Shapes":
    """Check the model as our methods would. The result can go through torchsde's check."""
    sde._check_state("y0", y0)
    start = _parse_times(ts)[0]
    with solver_modes(y0.device):
        channels = sde._equation(y0).channels
    sde._check_force(start, y0)
    return _Shapes(sde.sde_type, channels)


@dataclass(frozen=True)
class _Shapes:
    """An SDE with the right shapes and no storage."""

    sde_type: str
    channels: int
    noise_type = "additive"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return y

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return y[:, :, None].expand(-1, -1, self.channels)


def _parse_times(ts: Any) -> list[float]:
    if isinstance(ts, Tensor) and ts.requires_grad:
        raise ValueError("`ts` cannot be differentiated, but it requires a gradient. Detach it.")
    try:
        times = [float(t) for t in (ts.tolist() if isinstance(ts, Tensor | np.ndarray) else ts)]
    except (TypeError, ValueError):
        times = []
    if not times:
        raise ValueError(f"`ts` must be a list or 1-d tensor of one or more times, got {ts!r}.")
    for earlier, later in itertools.pairwise([-math.inf, *times]):
        if not earlier < later < math.inf:
            raise ValueError(
                f"`ts` must be finite and strictly increasing, got {later} after {earlier}. Sort "
                "the times, and use float64 if rounding has made two of them equal."
            )
    return times


def _check_brownian(scheme: Scheme, bm: Any, y0: Tensor, channels: int, adaptive: bool) -> None:
    if not isinstance(bm, torchsde.BaseBrownian):
        raise TypeError(f"`bm` must be a GridBrownian or a torchsde.BaseBrownian, got {bm!r}.")
    if tuple(bm.shape) != (len(y0), channels):
        raise ValueError(
            f"`bm` must have size (paths, noise channels) = {(len(y0), channels)}, got "
            f"{tuple(bm.shape)}. Build it with that `size`."
        )
    if torch.empty(0, device=bm.device).device != y0.device:
        raise ValueError(f"`bm` is on {bm.device}, but y0 is on {y0.device}. Build it there.")
    if scheme.needs_area and bm.levy_area_approximation == "none":
        raise ValueError(
            f"{scheme.name} needs the space-time Lévy area, but `bm` has "
            'levy_area_approximation="none". Use a GridBrownian, or a BrownianInterval with '
            'levy_area_approximation="space-time".'
        )
    if scheme.needs_area and isinstance(bm, torchsde.ReverseBrownian):
        raise ValueError(
            f"{scheme.name} needs the Lévy area of the path, but `bm` is a ReverseBrownian, which "
            'hands on that of the forward path. Use method="conformal2" or "baoab".'
        )
    if adaptive and isinstance(bm, GridBrownian):
        raise ValueError(
            "`adaptive=True` chooses times off any grid, but `bm` is a GridBrownian. Leave `bm` "
            "out, or use a torchsde.BrownianInterval."
        )


def _check_domain(bm: torchsde.BaseBrownian, times: list[float]) -> None:
    start, end = brownian_domain(bm)
    # Either side may have passed through float32.
    slack = torch.finfo(torch.float32).eps * max(abs(times[0]), abs(times[-1]))
    slack = min(slack, 1e-3 * (times[-1] - times[0]))
    if times[0] < start - slack or times[-1] > end + slack:
        raise ValueError(
            f"`ts` runs from {times[0]} to {times[-1]}, but `bm` only from {start} to {end}. "
            "Build it with `t0` and `t1` that cover `ts`."
        )
