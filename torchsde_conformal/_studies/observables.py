"""Evaluating the user's observables."""

from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from .._modes import solver_modes
from .._warnings import filtered
from .problem import SAMPLED_PATHS, PathShard, Problem, Rows, couples_rows
from .statistics import on_host

# A function of (q, p), or the name of one of the model's `integrals`.
Observable = Callable[[Tensor, Tensor], Tensor] | str
OfState = Callable[[Tensor], Tensor]

# Up to this many paths times coordinates², a call costs more than its arithmetic, and even an
# observable of all pairs has room for many times at once.
_VECTORISED_UP_TO = 2**12


class Observer:
    """The observables of the paths `y0[rows]`."""

    def __init__(
        self, problem: Problem, observables: Mapping[str, Observable], rows: Rows = slice(None)
    ) -> None:
        self._start, self._dimension = problem.y0[rows], problem.model.layout.dimension
        self.functions = [
            _of_state(problem, PathShard(rows), *item) for item in observables.items()
        ]
        self.at(self._start)

    def at(self, y: Tensor) -> Tensor:
        """From `(paths, width)` to `(paths, observables)`. Lost paths give NaN."""
        with solver_modes(y.device):
            values = torch.stack([on_host(function(y)) for function in self.functions], dim=-1)
            return torch.where((y - y).sum(-1, keepdim=True).cpu() == 0, values, torch.nan)

    def __call__(self, ys: Tensor) -> Tensor:
        with solver_modes(ys.device):
            values = torch.stack([on_host(function(ys)) for function in self._over_time], dim=-1)
            if not ys.sum().isfinite():
                values[~ys.isfinite().all(-1).cpu()] = torch.nan
        return values

    @cached_property
    def _over_time(self) -> list[OfState]:
        is_small = len(self._start) * self._dimension**2 <= _VECTORISED_UP_TO
        return [
            torch.vmap(x) if is_small and _can_vectorise(x, self._start[None]) else _looped(x)
            for x in self.functions
        ]


def state_function(
    problem: Problem, label: str, function: Callable[..., Tensor], rows: Rows = slice(None)
) -> OfState:
    """`function` of the states of the paths `rows`. Errors call it `label`."""
    return _of_state(problem, PathShard(rows), label, function)


def is_coupled(
    problem: Problem, observables: Mapping[str, Observable], most: int = SAMPLED_PATHS
) -> bool:
    """Whether a path or one of its observables feels the other paths."""

    def couples(name: str, observable: Observable) -> bool:
        shard = PathShard(slice(0, min(most, len(problem.y0))))
        function, y = _of_state(problem, shard, name, observable), problem.y0[shard.rows]
        if shard.is_padded:
            function, y = _of_state(problem, PathShard(slice(None)), name, observable), problem.y0
        with solver_modes(y.device):
            return couples_rows(lambda y: function(y).to(y), y)

    return problem.couples_paths(most) or any(couples(*item) for item in observables.items())


def _of_state(problem: Problem, shard: PathShard, name: str, observable: Observable) -> OfState:
    layout = problem.model.layout
    if isinstance(observable, str):
        if observable not in (integrals := list(getattr(problem.sde, "integrals", ()))):
            raise ValueError(
                f"`observables[{name!r}]` must be a function of (q, p) or name one of the model's "
                f"integrals, {integrals}, got {observable!r}."
            )
        return lambda y: y[:, layout.integrals[integrals.index(observable)]]
    # It may use autograd itself, as the calculators of neural potentials do.
    function = shard.restricted(torch.enable_grad()(observable), layout.unpack(problem.y0))

    def checked(y: Tensor) -> Tensor:
        q, p = (x.clone() for x in layout.unpack(y))  # it may work in place
        value = function(q, p)
        if isinstance(value, Tensor) and value.shape == q.shape[:1] and not value.is_complex():
            return value.detach()
        is_tensor = isinstance(value, Tensor)
        got = f"{value.dtype} of shape {tuple(value.shape)}" if is_tensor else repr(type(value))
        raise ValueError(
            f"`observables[{name!r}]` must return a real tensor of shape ({len(q)},) for q of "
            f"shape {tuple(q.shape)}, got {got}. Return one number per path, as with `.sum(-1)`."
        )

    return checked


def _can_vectorise(function: OfState, ys: Tensor) -> bool:
    # vmap warns where it would only loop itself.
    with filtered("error", "There is a performance drop"):
        try:
            torch.vmap(function)(ys)
        except Exception:
            return False
    return True


def _looped(function: OfState) -> OfState:
    return lambda ys: torch.stack([function(y) for y in ys])
