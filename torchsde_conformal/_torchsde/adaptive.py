"""Choosing steps with torchsde's controller."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._warnings import StabilityWarning, warn
from .internals import adaptive_stepping


@torch.no_grad()
def choose_knots(
    step: Callable[[float, float, Tensor], Tensor],
    y: Tensor,
    ts: Sequence[float],
    *,
    dt: float,
    dt_min: float,
    dt_max: float,
    rtol: float,
    atol: float,
) -> list[float]:
    """The ends of the accepted steps, which include all of `ts`. Each stands for two half steps."""
    t, knots, ratio, is_starved = ts[0], [ts[0]], None, False
    for target in ts[1:]:
        while t < target:
            dt = min(dt, dt_max)
            # Even steps up to the output time leave no sliver before it.
            remaining = math.ceil((target - t) / dt * (1 - 1e-9))
            end = target if remaining <= 1 else t + (target - t) / remaining
            if not t < (middle := (t + end) / 2) < end:
                raise ValueError(f"`dt_min={dt_min}` is lost in rounding at t={t}. Raise it.")
            halves = step(middle, end, step(t, middle, y))
            error = _error(y, step(t, end, y), halves, rtol, atol)
            is_smallest = min(dt, end - t) <= dt_min
            if error <= 1 or is_smallest:
                is_starved |= error > 1
                knots.append(end)
                t, y = end, halves
            dt, ratio = adaptive_stepping.update_step_size(
                error, dt if error <= 1 else end - t, prev_error_ratio=ratio
            )
            if dt < dt_min:
                dt, ratio = dt_min, None
    if is_starved:
        warn(
            f"Adaptive stepping reached `dt_min={dt_min}` without meeting `rtol` and `atol`. Lower "
            "`dt_min`, or loosen the tolerances.",
            StabilityWarning,
        )
    return knots


def _error(start: Tensor, whole: Tensor, halves: Tensor, rtol: float, atol: float) -> float:
    # Paths that were lost earlier have no say.
    alive = start.isfinite().all(dim=1)
    whole, halves = whole[alive], halves[alive]
    if not (whole.isfinite().all() and halves.isfinite().all()):
        return 1e7
    # torchsde's own floor on the tolerance is absolute, and would assume values near 1.
    floor = torch.finfo(start.dtype).tiny
    error = adaptive_stepping.compute_error(whole, halves, rtol, atol, floor) if len(whole) else 0
    return min(max(error, 1e-7), 1e7)
