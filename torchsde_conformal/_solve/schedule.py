"""When the steps happen. Steps are counted in integers, and times are derived from the count."""

import bisect
import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

MAX_STEPS = 10**12


class Span(NamedTuple):
    """`count` steps of size `h`, starting after `first` steps."""

    first: int
    count: int  # type: ignore[assignment]
    h: float


class Schedule:
    """Equal steps between consecutive `knots`, with `counts[i]` of them in interval `i`."""

    def __init__(
        self, knots: Sequence[float], counts: Sequence[int], dt: float, state_rounding: float
    ) -> None:
        self.knots = list(knots)
        self.steps_at_knots = [0, *itertools.accumulate(counts)]
        self.total = self.steps_at_knots[-1]
        self._runs = _runs_of_equal_steps(knots, counts, dt, state_rounding)
        self._table = np.array([self.steps_at_knots, self.knots], dtype=np.float64)

    @property
    def longest_step(self) -> float:
        return max((run.h for run in self._runs), default=0.0)

    def spans(self, first: int, last: int, length: int) -> Iterator[Span]:
        """Cover the steps from `first` to `last` with spans of at most `length` steps."""
        index = bisect.bisect_right(self._runs, first, key=lambda run: run.first) - 1
        while first < last:
            run = self._runs[index]
            end = min(run.first + run.count, last)
            for start in range(first, end, length):
                yield Span(start, min(length, end - start), run.h)
            first, index = end, index + 1

    def time_at(self, steps: np.ndarray | float) -> np.ndarray:
        """The time after a whole or fractional number of steps."""
        return np.asarray(np.interp(steps, self._table[0], self._table[1]))


def count_steps(ts: Sequence[float], dt: float, rounding: float, dt_rounding: float) -> list[int]:
    """For each interval of `ts`, the fewest equal steps no longer than `dt`, up to rounding."""
    if (ts[-1] - ts[0]) / dt > MAX_STEPS:
        raise ValueError(
            f"`dt={dt}` would take {(ts[-1] - ts[0]) / dt:.3g} steps from t={ts[0]} to "
            f"t={ts[-1]}, more than the limit of {MAX_STEPS:.0e}. Use a larger `dt` or a shorter "
            "`ts`, and check that both are in the same unit."
        )
    counts = []
    for start, end in itertools.pairwise(ts):
        steps = (end - start) / dt
        slack = 2 * rounding * max(abs(ts[0]), abs(end)) / dt + dt_rounding * steps
        counts.append(
            max(1, round(steps) if abs(steps - round(steps)) <= slack else math.ceil(steps))
        )
    return counts


def _runs_of_equal_steps(
    knots: Sequence[float], counts: Sequence[int], dt: float, state_rounding: float
) -> list[Span]:
    """Evenly spaced knots give step sizes that differ by rounding. Treat those as one size.

    This keeps the coefficients and the compiled blocks going across output times. The clock may
    drift from the knots only by an amount that the state's precision cannot resolve.
    """
    runs: list[Span] = []
    first, h, drift = 0, dt, 0.0
    for (start, end), count in zip(itertools.pairwise(knots), counts, strict=True):
        error = count * h - (end - start)
        allowed = 4 * sys.float_info.epsilon * max(abs(knots[0]), abs(end))
        allowed += 2 * state_rounding * (end - knots[0])
        if abs(drift + error) <= allowed and abs(error) <= 0.01 * (end - start):
            drift += error
        else:
            h = (end - start) / count
        if runs and runs[-1].h == h:
            runs[-1] = Span(runs[-1].first, runs[-1].count + count, h)
        else:
            runs.append(Span(first, count, h))
        first += count
    return runs
