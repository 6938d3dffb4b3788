"""Living under `torch.func` and forward mode, where a tensor is a wrapper or has a tangent."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from .modes import UNCHANGED, Context, Substitution


def is_transformed() -> bool:
    return _functorch.peek_interpreter_stack() is not None or forward_ad._current_level >= 0


def active_transforms() -> list[Any]:
    return _functorch.get_interpreter_stack() or []


def all_values(x: Tensor) -> Tensor:
    """`x` with no derivatives, and with a leading axis for each `vmap` over it."""
    if not _functorch.is_functorch_wrapped_tensor(x):
        return x.detach()
    with _suspended():
        return _unwrapped(x).detach()


def holds_everywhere(condition: Tensor) -> bool:
    """Under `vmap` too, where a tensor has no truth value."""
    return bool(all_values(condition.all()).all())


def largest(x: Tensor) -> float:
    return all_values(x.max()).max().item() if x.numel() else 0.0


def untransformed(*, wrappers_stay: bool = False) -> Context:
    """Run code that looks at values. It sees the first member of each `vmap`.

    With `wrappers_stay`, code that meets a wrapped tensor fails instead of losing its derivative.
    """
    return _outside_transforms(wrappers_stay) if active_transforms() else UNCHANGED


@contextlib.contextmanager
def _outside_transforms(wrappers_stay: bool) -> Iterator[None]:
    with _suspended(), UNCHANGED if wrappers_stay else Substitution(first_member):
        yield


def first_member(x: Tensor) -> Tensor:
    """Call with the transforms suspended."""
    if not _functorch.is_functorch_wrapped_tensor(x):
        return x
    values = _unwrapped(x).detach()
    return values[(0,) * (values.ndim - x.ndim)]


def _unwrapped(x: Tensor) -> Tensor:
    if not _functorch.is_functorch_wrapped_tensor(x):
        return x
    inner = _unwrapped(wrapped := _functorch.get_unwrapped(x))
    if not _functorch.is_batchedtensor(x):
        return inner
    outer_axes = inner.ndim - wrapped.ndim
    return inner.movedim(outer_axes + _functorch.maybe_get_bdim(x), outer_axes)


@contextlib.contextmanager
def _suspended() -> Iterator[None]:
    layers = [_functorch.pop_dynamic_layer_stack() for _ in active_transforms()]
    try:
        yield
    finally:
        for layer in reversed(layers):
            _functorch.push_dynamic_layer_stack(layer)
