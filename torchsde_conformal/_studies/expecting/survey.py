"""A first look with few paths: whether they can be multiplied, and which step to begin with."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from ..._noise.grid import BrownianOnGrid, GridBrownian
from ..._noise.increments import Increments
from .ensemble import Ensemble
from .setbacks import MOST_STEPS, BadStep, Patience

_PATHS = 64
_LEGS = 4
# A force that chatters, such as dry friction, is followed step by step at no step size.
_MOST_UNRESOLVED = 10

_NOT_INDEPENDENT = (
    "`expectation` runs the rows of `y0` in batches of its own, but {}. Make the model and the "
    "observables treat each path alone and without random numbers of their own. Give per-path "
    "coefficients as `PerSample`, or call `expectation` once for each row."
)


def check_any_batch(ensemble: Ensemble) -> None:
    """Errors on `y0` itself are the user's to see; those on another batch get an explanation."""
    starts = len(ensemble.y0)
    rows = torch.arange(starts + 1, device="cpu") % starts
    ensemble.rehearse(rows[:-1], _noise(_Silence, ensemble, starts, MOST_STEPS))
    try:
        ensemble.rehearse(rows, _noise(_Silence, ensemble, starts + 1, MOST_STEPS))
    except (RuntimeError, ValueError, IndexError) as error:
        cause = f"a batch of {starts + 1} paths fails, as if a tensor were tied to {starts}"
        raise ValueError(_NOT_INDEPENDENT.format(cause)) from error


def first_steps(ensemble: Ensemble, seed: int) -> int:
    """The fewest steps that are stable and follow the motion.

    Runs that are far too coarse can agree with each other, and be wrong together.
    """
    rows = ensemble.rows_at(
        (torch.arange(_PATHS, dtype=torch.float64, device="cpu") + 0.5) / _PATHS
    )
    patience, steps, unresolved = Patience(ensemble.t1), _LEGS, 0
    while True:
        try:
            states = _visit(ensemble, rows, steps, seed)
            if unresolved == _MOST_UNRESOLVED or _is_resolved(ensemble, rows, states, steps):
                _check_independence(ensemble, rows, states[-2], steps)
                return steps
            unresolved += 1
        except BadStep as failure:
            patience.bear(failure)
        steps *= 2


def _visit(ensemble: Ensemble, rows: Tensor, steps: int, seed: int) -> Tensor:
    """The states at the start and after each leg."""
    bm, states = _noise(GridBrownian, ensemble, len(rows), steps, seed), [ensemble.y0[rows]]
    for first, last in itertools.pairwise(range(0, steps + 1, steps // _LEGS)):
        states.append(ensemble.advance(rows, states[-1], steps, range(first, last), bm))
    return torch.stack(states)


def _is_resolved(ensemble: Ensemble, rows: Tensor, states: Tensor, steps: int) -> bool:
    """Whether, without noise, a step moves every column much as two half steps do."""
    bm = _noise(_Silence, ensemble, len(rows), 2 * steps)

    def stepped(parts: int) -> Tensor:
        spans = (range(parts * k, parts * (k + 1)) for k in range(0, steps, steps // _LEGS))
        pairs = zip(states, spans, strict=False)
        return torch.stack(
            [ensemble.advance(rows, y, parts * steps, span, bm) for y, span in pairs]
        )

    whole, halves = stepped(1), stepped(2)
    negligible = 1e-3 * _size(states - states[0]) + _rounding(states)
    return bool((_size(whole - halves) <= _size(halves - states[:-1]) / 4 + negligible).all())


def _check_independence(ensemble: Ensemble, rows: Tensor, y: Tensor, steps: int) -> None:
    """A path must not notice when half of the batch is replaced and the order is reversed."""
    bm, span = _noise(_Silence, ensemble, len(rows), steps), range(steps - 1, steps)
    others = torch.arange(len(rows) - 1, -1, -1, device="cpu") // 2

    def check(subject: str, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        expected, found = function(rows, y)[others], function(rows[others], y[others])
        slack = torch.finfo(y.dtype).eps ** 0.5 * expected.nan_to_num(0, 0, 0).abs().max()
        if ((found - expected).abs() > slack).any():
            raise ValueError(_NOT_INDEPENDENT.format(f"{subject} on the rest of the batch"))

    check("a path's motion depends", lambda at, y: ensemble.advance(at, y, steps, span, bm) - y)
    check("an observable depends", lambda at, y: ensemble.observe(y))


def _size(x: Tensor) -> Tensor:
    """The mean magnitude of each column."""
    return x.abs().mean((0, 1))


def _rounding(states: Tensor) -> Tensor:
    return 16 * torch.finfo(states.dtype).eps * states.abs().max()


def _noise(
    kind: type[BrownianOnGrid], ensemble: Ensemble, paths: int, steps: int, seed: int = 0
) -> BrownianOnGrid:
    y0, dt = ensemble.y0, ensemble.t1 / steps / ensemble.noise_intervals
    return kind(dt=dt, size=(paths, ensemble.channels), seed=seed, dtype=y0.dtype, device=y0.device)


class _Silence(BrownianOnGrid):
    def __repr__(self) -> str:
        return f"No noise, of size {self.shape}"

    def _cells(self, first: int, count: int, dtype: torch.dtype) -> Increments:
        return Increments(*torch.zeros(2, count, *self.shape, dtype=dtype, device=self.device))
