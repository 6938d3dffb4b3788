"""Where the increments of a run come from. Each source can replay any span."""

import bisect
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torchsde
from torch import Tensor

from .._containers import mapped
from .._model.bound import Channels
from .._model.layout import as_index
from .._modes import active_transforms, untransformed
from .._noise.cell_grid import Grid
from .._noise.few import MOST_NUMBERS, few_increments
from .._noise.grid import grid_of
from .._noise.increments import Cells, Increments
from .._noise.splitmix import draw_seed, stream_seeds
from .._schemes.scheme import Scheme
from .timeline import Span, Timeline

# Limits on one block of increments that are stored, and on one that Python asks for one by one.
_STORED_ELEMENTS = 2**20
_QUERIED_STEPS = 256

Query = Callable[[int], tuple[Tensor, Tensor | None]]


class Brownian(NamedTuple):
    """The user's `bm`, and the times for which it is defined."""

    bm: torchsde.BaseBrownian
    domain: tuple[float, float] = (-math.inf, math.inf)


class Noise(NamedTuple):
    of: Callable[[Span], Cells | Increments]
    longest: float = math.inf  # the most steps that a span should have


def fresh_seed() -> int | Tensor:
    """From torch's global generator. Under `vmap` it follows `randomness=`, as torch's own do."""
    if not (transforms := active_transforms()):
        return draw_seed()
    try:
        return torch.randint(2**63 - 1, (), device="cpu")
    except RuntimeError as error:
        # jacfwd uses vmap for the directions of one derivative, which share their noise.
        if transforms[-1].key().name != "Jvp":
            raise ValueError(
                "Under `vmap`, a run without `bm` draws random numbers. Pass a `bm`, or give vmap "
                '`randomness="different"` or `"same"`.'
            ) from error
    with untransformed():
        return draw_seed()


def noise_for(
    source: Brownian | int | Tensor,
    channels: Channels,
    scheme: Scheme,
    timeline: Timeline,
    y: Tensor,
    *,
    is_compiled: bool,
) -> Noise:
    """`source` is a Brownian motion, or the seed that stands for one."""
    if isinstance(source, int) and not is_compiled and _is_short(channels, scheme, timeline, y):
        return _at_once(source, channels, scheme, timeline, y)
    if not isinstance(source, Brownian):
        return _seeded(source, channels, scheme, y)
    stored = max(1, _STORED_ELEMENTS // max(1, len(y) * channels.count * scheme.noise_intervals))
    if (grid := grid_of(source.bm)) is None:
        noise = _queried(_by_time(source, scheme, timeline), scheme, y.dtype, stored)
    else:
        noise = _on_grid(grid, scheme, timeline, y.dtype, stored)
    if channels.used is None:
        return noise
    index = as_index(channels.used)
    return Noise(lambda span: noise.of(span).of_channels(index), noise.longest)


def _is_short(channels: Channels, scheme: Scheme, timeline: Timeline, y: Tensor) -> bool:
    numbers = timeline.total * scheme.noise_intervals * y.shape[0] * channels.count
    return numbers <= MOST_NUMBERS and y.is_cpu and timeline.equal_steps_from(0) == timeline.total


def _at_once(seed: int, channels: Channels, scheme: Scheme, timeline: Timeline, y: Tensor) -> Noise:
    parts, total = scheme.noise_intervals, timeline.total
    shape, width = (total * parts, y.shape[0], channels.count), timeline.longest_step / parts
    whole = few_increments(seed, shape, width, y.dtype, area=scheme.needs_area)
    if channels.streams is not None:
        whole = whole.of_channels(as_index(channels.streams))

    def increments(span: Span) -> Increments:
        cells = slice(span.first * parts, (span.first + span.count) * parts)
        return whole if span.count == total else mapped(lambda x: x[cells], whole)

    return Noise(increments)


def _seeded(seed: int | Tensor, channels: Channels, scheme: Scheme, y: Tensor) -> Noise:
    """One cell for each noise interval, whatever its length."""
    seeds = stream_seeds(seed, (len(y), channels.count), 0, y.device)
    if channels.streams is not None:
        seeds = seeds[:, as_index(channels.streams)].contiguous()
    parts, dtype = scheme.noise_intervals, y.dtype

    def cells(span: Span) -> Cells:
        widths = span.h / parts if len(span.h) == 1 else (span.h / parts).repeat(parts)
        return Cells.of(seeds, span.first * parts, widths, dtype)

    return Noise(cells)


def _on_grid(
    grid: Grid, scheme: Scheme, timeline: Timeline, dtype: torch.dtype, stored: int
) -> Noise:
    """Reads the grid by cell index, so that no rounding of time can miss a cell."""
    parts = scheme.noise_intervals
    cells = [grid.locate(t, timeline.knot_rounding, additions=0) for t in timeline.knots]
    starts = [steps * parts for steps in timeline.steps_at_knots]
    strides = []
    for index, (first, last) in enumerate(itertools.pairwise(cells)):
        intervals = starts[index + 1] - starts[index]
        if last == first or (last - first) % intervals:
            width = (timeline.knots[index + 1] - timeline.knots[index]) / intervals
            raise ValueError(
                f"{scheme.name} needs noise over intervals of {width:.6g}"
                f"{' (half a step)' if parts == 2 else ''}, but `bm` is a {grid.name} with "
                f"dt={grid.dt}. Use a grid whose dt divides that, or a torchsde.BrownianInterval."
            )
        strides.append((last - first) // intervals)

    if all(stride == 1 for stride in strides):
        return Noise(
            lambda span: grid.cells(cells[0] + span.first * parts, span.count * parts, dtype),
            math.inf if grid.is_lazy else stored,
        )

    def query(interval: int) -> tuple[Tensor, Tensor | None]:
        index = bisect.bisect_right(starts, interval) - 1
        stride = strides[index]
        first = cells[index] + (interval - starts[index]) * stride
        W, U = grid.aggregate(first, first + stride, dtype, area=scheme.needs_area)
        return W, None if U is None else U / (stride * grid.dt) - W / 2

    return _queried(query, scheme, dtype, stored)


def _by_time(source: Brownian, scheme: Scheme, timeline: Timeline) -> Query:
    def query(interval: int) -> tuple[Tensor, Tensor | None]:
        times = timeline.time_at(np.array([interval, interval + 1]) / scheme.noise_intervals)
        # Output times may overshoot the ends of the Brownian motion by rounding.
        start, end = times.clip(*source.domain).tolist()
        # A Brownian motion draws its numbers when asked, and keeps them.
        with untransformed(wrappers_stay=True):
            if not scheme.needs_area:
                return source.bm(start, end), None
            W, U = source.bm(start, end, return_U=True)
        return W, U / (end - start) - W / 2 if end > start else U

    return query


def _queried(query: Query, scheme: Scheme, dtype: torch.dtype, stored: int) -> Noise:
    parts = scheme.noise_intervals

    def increments(span: Span) -> Increments:
        intervals = range(span.first * parts, (span.first + span.count) * parts)
        W, H = zip(*map(query, intervals), strict=True)
        return Increments(
            torch.stack(W).to(dtype), None if H[0] is None else torch.stack(H).to(dtype)
        )

    return Noise(increments, min(stored, _QUERIED_STEPS))
