"""Where the increments of a run come from. Each source can replay any span."""

import bisect
import itertools
from collections.abc import Callable

import numpy as np
import torch
import torchsde
from torch import Tensor

from .._noise.cell_grid import Grid
from .._noise.increments import Cells, Increments
from .._noise.splitmix import stream_seeds
from .._schemes.scheme import Scheme
from .schedule import Schedule, Span

Noise = Callable[[Span], Cells | Increments]


def seeded_noise(seed: int, channels: int, scheme: Scheme, y: Tensor) -> Noise:
    """One cell for each noise interval, whatever its length."""
    seeds = stream_seeds(seed, (len(y), channels), 0, y.device)
    parts, dtype = scheme.noise_intervals, y.dtype
    return lambda span: Cells.of(seeds, span.first * parts, span.h / parts, dtype)


def grid_noise(
    grid: Grid, scheme: Scheme, schedule: Schedule, rounding: float, dtype: torch.dtype
) -> Noise:
    """Reads the grid by cell index, so that no rounding of time can miss a cell."""
    parts = scheme.noise_intervals
    cells = [grid.locate(t, rounding, additions=0) for t in schedule.knots]
    starts = [steps * parts for steps in schedule.steps_at_knots]
    strides = []
    for index, (first, last) in enumerate(itertools.pairwise(cells)):
        intervals = starts[index + 1] - starts[index]
        if last == first or (last - first) % intervals:
            width = (schedule.knots[index + 1] - schedule.knots[index]) / intervals
            raise ValueError(
                f"{scheme.name} needs noise over intervals of {width:.6g}"
                f"{' (half a step)' if parts == 2 else ''}, but `bm` is a {grid.name} with "
                f"dt={grid.dt}. Use a grid whose dt divides that, or a torchsde.BrownianInterval."
            )
        strides.append((last - first) // intervals)

    if all(stride == 1 for stride in strides):
        return lambda span: grid.cells(cells[0] + span.first * parts, span.count * parts, dtype)

    def query(interval: int) -> tuple[Tensor, Tensor | None]:
        index = bisect.bisect_right(starts, interval) - 1
        stride = strides[index]
        first = cells[index] + (interval - starts[index]) * stride
        W, U = grid.aggregate(first, first + stride, dtype, area=scheme.needs_area)
        return W, None if U is None else U / (stride * grid.dt) - W / 2

    return _queried_noise(query, parts, dtype)


def brownian_noise(
    bm: torchsde.BaseBrownian,
    domain: tuple[float, float],
    scheme: Scheme,
    schedule: Schedule,
    dtype: torch.dtype,
) -> Noise:
    parts = scheme.noise_intervals

    def query(interval: int) -> tuple[Tensor, Tensor | None]:
        times = schedule.time_at(np.array([interval, interval + 1]) / parts)
        # Output times may overshoot the ends of the Brownian motion by rounding.
        start, end = times.clip(*domain).tolist()
        if not scheme.needs_area:
            return bm(start, end), None
        W, U = bm(start, end, return_U=True)
        return W, U / (end - start) - W / 2 if end > start else U

    return _queried_noise(query, parts, dtype)


def _queried_noise(
    query: Callable[[int], tuple[Tensor, Tensor | None]], parts: int, dtype: torch.dtype
) -> Noise:
    def noise(span: Span) -> Increments:
        intervals = range(span.first * parts, (span.first + span.count) * parts)
        W, H = zip(*map(query, intervals), strict=True)
        return Increments(
            torch.stack(W).to(dtype), None if H[0] is None else torch.stack(H).to(dtype)
        )

    return noise
