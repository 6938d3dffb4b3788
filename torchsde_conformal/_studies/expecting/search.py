"""Adding paths and halving the step until the error is small enough."""

import contextlib
from collections.abc import Iterator

import torch

from ..team import Team
from .ensemble import Ensemble
from .ladder import Ladder
from .sampler import Sampler, together
from .setbacks import BadStep, FoundNoise, Patience
from .survey import check_any_batch, first_steps


def improving_ladders(ensemble: Ensemble, team: Team, seed: int) -> Iterator[Ladder]:
    """Yield the ladder each time that it has learnt something, without end."""

    def survey() -> int:
        check_any_batch(ensemble)
        return first_steps(ensemble, seed)

    steps = max(together(team, survey))
    with contextlib.suppress(FoundNoise):
        yield from _climb(ensemble, team, seed, steps, is_exhaustive=True)
    yield from _climb(ensemble, team, seed, steps, is_exhaustive=False)


def _climb(
    ensemble: Ensemble, team: Team, seed: int, steps: int, *, is_exhaustive: bool
) -> Iterator[Ladder]:
    ladder = Ladder(steps, torch.finfo(ensemble.y0.dtype).eps, is_exhaustive=is_exhaustive)
    sampler = Sampler(ensemble, team, seed, is_exhaustive=is_exhaustive)
    patience = Patience(ensemble.t1)
    while True:
        term = ladder.next_term()
        try:
            ladder.add(term, sampler.double(term, ladder.tallies.get(term)))
        except BadStep as failure:
            patience.bear(failure)
            ladder.discard(failure.steps)
        yield ladder
