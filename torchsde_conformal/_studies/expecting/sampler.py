"""Running the paths of a term, batch by batch and on all workers."""

import functools
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..team import Team
from .bounds import SCRAMBLINGS
from .ensemble import Ensemble
from .noise import Scramblings
from .setbacks import FoundNoise, Setback
from .tally import Tally, Term

T = TypeVar("T")

_FIRST_POINTS = 128
_BATCH_ELEMENTS = 2**16
_BATCHES_BETWEEN_EXCHANGES = 4
# Shorter runs of a batch that is not full are over before they would have compiled.
_STEPS_WORTH_COMPILING = 128


class Sampler:
    """If `is_exhaustive`, point `i` is start `i`, and a second scrambling watches for noise."""

    def __init__(self, ensemble: Ensemble, team: Team, seed: int, *, is_exhaustive: bool) -> None:
        self._ensemble, self._team, self._is_exhaustive = ensemble, team, is_exhaustive
        self._count = 2 if is_exhaustive else SCRAMBLINGS
        room = _BATCH_ELEMENTS // (self._count * ensemble.y0.shape[1])
        self._batch_points = _power_of_two_up_to(room)
        self._scramblings = functools.cache(
            lambda steps: Scramblings(ensemble, steps, self._count, seed)
        )

    def double(self, term: Term, tally: Tally | None) -> Tally:
        """The tally of as many points again as `tally` has, or of the first ones."""
        first = 0 if tally is None else tally.points
        end = 2 * first or self._first_points(term)
        size, stride = self._batch_points, _BATCHES_BETWEEN_EXCHANGES
        starts, tallies = range(first, end, size), []

        def work(mine: range) -> list[Tally]:
            return [self._batch(term, range(start, min(start + size, end))) for start in mine]

        rank, workers = self._team.rank, self._team.size
        stride = min(stride, -(-len(starts) // workers))
        for index in range(0, len(starts), stride * workers):
            mine = starts[index + rank * stride :][:stride]
            shares = together(self._team, functools.partial(work, mine))
            tallies += [tally for share in shares for tally in share]
            tallies = [functools.reduce(Tally.merged, tallies)]
        return tallies[0]

    def _first_points(self, term: Term) -> int:
        starts = len(self._ensemble.y0)
        if self._is_exhaustive:
            return starts
        # The base has some paths for every start, lest it miss one that is unlike the others.
        return max(_FIRST_POINTS, 0 if term.is_coupled else _power_of_two_up_to(starts // 2))

    def _batch(self, term: Term, points: range) -> Tally:
        ensemble = self._ensemble
        places, bm = self._scramblings(term.steps).paths(points)
        if self._is_exhaustive:
            rows = torch.arange(points.start, points.stop, device="cpu").repeat(self._count)
        else:
            rows = ensemble.rows_at(places)
        is_long = len(points) == self._batch_points or term.steps >= _STEPS_WORTH_COMPILING

        def run(steps: int) -> Tensor:
            return ensemble.advance(
                rows, ensemble.y0[rows], steps, range(steps), bm, may_compile=is_long
            )

        def by_point(values: Tensor) -> Tensor:
            return values.unflatten(0, (self._count, -1)).transpose(0, 1)

        fine = run(term.steps)
        if self._is_exhaustive and _differ(*fine.chunk(2)):
            raise FoundNoise
        values = ensemble.observe_finite(fine, term.steps)
        if not term.is_coupled:
            return Tally.of(by_point(values))
        coarse = run(term.steps // 2)
        changes = values - ensemble.observe_finite(coarse, term.steps // 2)
        if self._is_exhaustive and (changes == 0).any():
            # Both runs may end just short of a jump, so look where further halvings could lead.
            ahead = ensemble.observe(fine + 3 * (fine - coarse)) - values
            changes = torch.where(changes == 0, ahead.nan_to_num(0.0, 0.0, 0.0), changes)
        return Tally.of(by_point(values), by_point(changes))


def together(team: Team, work: Callable[[], T]) -> list[T]:
    """Every worker's result. If any meets a setback, all raise the first."""

    def attempt() -> tuple[T | Setback]:
        try:
            return (work(),)
        except Setback as setback:
            return (setback,)

    results = []
    for (outcome,) in team._replace(paths=team.size).gather(attempt()):
        if isinstance(outcome, Setback):
            raise outcome
        results.append(outcome)
    return results


def _differ(first: Tensor, second: Tensor) -> bool:
    """By more than a row's place in the batch can change its rounding."""
    return bool(((first - second).abs() > 16 * torch.finfo(first.dtype).eps * first.abs()).any())


def _power_of_two_up_to(number: int) -> int:
    return 1 << max(1, number).bit_length() - 1
