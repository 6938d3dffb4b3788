"""Choosing steps with torchsde's controller."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._arguments import finite_number, positive_number
from .._compat import adaptive_stepping
from .._modes import active_transforms
from .._run.run import Run
from .._timeline import Timeline
from .._warnings import StabilityWarning, warn


def adaptive_timeline(
    run: Run,
    y0: Tensor,
    dt: float,
    *,
    dt_min: float,
    dt_max: float,
    rtol: float,
    atol: float,
) -> Timeline:
    """Steps that meet the tolerances on the run's noise, and land on the knots of its timeline."""
    rtol, atol = finite_number("rtol", rtol), finite_number("atol", atol)
    if min(rtol, atol) < 0 or rtol == atol == 0:
        raise ValueError(
            f"`rtol` and `atol` must not be negative, nor both zero, got {rtol} and {atol}."
        )
    if any(layer.key().name == "Vmap" for layer in active_transforms()):
        raise ValueError(
            "`adaptive=True` chooses its steps from values, which `vmap` and `jacfwd` do not "
            "allow. Use a fixed `dt`."
        )

    def step(t0: float, t1: float, y: Tensor) -> Tensor:
        run.use(run.stepper.retimed(Timeline([t0, t1], [1], t1 - t0)))  # type: ignore[attr-defined]
        return run.replay(y, 0, [1])[0]

    ts, dt_min = run.timeline.knots, positive_number("dt_min", dt_min)
    knots = _choose_knots(step, y0, ts, dt=dt, dt_min=dt_min, dt_max=dt_max, rtol=rtol, atol=atol)
    return Timeline(knots, [2] * (len(knots) - 1), dt)


@torch.no_grad()
def _choose_knots(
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
