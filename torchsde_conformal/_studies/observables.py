"""Evaluating the user's observables."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .._model.sde import LangevinSDE
from .._warnings import filtered
from .shards import function_for
from .spread import on_host

Observable = Callable[[Tensor, Tensor], Tensor]

# Up to this many paths times coordinates², a call costs more than its arithmetic, and even an
# observable of all pairs has room for many times at once.
_VECTORISED_UP_TO = 2**12


class Observer:
    """The observables of the paths `y0[rows]`."""

    def __init__(
        self, sde: LangevinSDE, y0: Tensor, rows: slice, observables: Mapping[str, Observable]
    ) -> None:
        self.unpack, start = sde.unpack, y0[rows]
        is_small = len(start) * (start.shape[1] // 2) ** 2 <= _VECTORISED_UP_TO
        self.over_time = []
        for name, observable in observables.items():
            function = _checked(name, function_for(observable, sde.unpack(y0), rows))
            function(*sde.unpack(start.clone()))
            may_vectorise = is_small and _can_vectorise(function, *sde.unpack(start[None].clone()))
            self.over_time.append(torch.vmap(function) if may_vectorise else _looped(function))

    def __call__(self, states: Tensor) -> Tensor:
        """From `(times, paths, 2d)` to `(times, paths, observables)`. Lost paths give NaN."""
        q, p = self.unpack(states)
        # Each gets copies, in case it works in place.
        columns = [on_host(function(q.clone(), p.clone())) for function in self.over_time]
        values = torch.stack(columns, dim=-1)
        if not states.sum().isfinite():
            values[~states.isfinite().all(-1).cpu()] = torch.nan
        return values


def _checked(name: str, observable: Observable) -> Observable:
    def checked(q: Tensor, p: Tensor) -> Tensor:
        value = observable(q, p)
        if isinstance(value, Tensor) and value.shape == q.shape[:1] and not value.is_complex():
            return value
        is_tensor = isinstance(value, Tensor)
        got = f"{value.dtype} of shape {tuple(value.shape)}" if is_tensor else repr(type(value))
        raise ValueError(
            f"`observables[{name!r}]` must return a real tensor of shape ({len(q)},) for q of "
            f"shape {tuple(q.shape)}, got {got}. Return one number per path, as with `.sum(-1)`."
        )

    return checked


def _can_vectorise(function: Observable, q: Tensor, p: Tensor) -> bool:
    # vmap warns where it would only loop itself.
    with filtered("error", "There is a performance drop"):
        try:
            torch.vmap(function)(q, p)
        except Exception:
            return False
    return True


def _looped(function: Observable) -> Observable:
    return lambda qs, ps: torch.stack([function(q, p) for q, p in zip(qs, ps, strict=True)])
