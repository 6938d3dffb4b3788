"""Gradients in the tensors that a function holds, without the user's graph noticing."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .graphs import run_backward


def partial_gradients(
    outputs: Sequence[Tensor], cotangents: Sequence[Tensor | None], held: Sequence[Tensor]
) -> list[Tensor | None]:
    """Treat `held` as independent, even if one was computed from another, and fire no hook."""
    pairs = [
        (x, w)
        for x, w in zip(outputs, cotangents, strict=True)
        if x.requires_grad and w is not None
    ]
    if not (pairs and held):
        return [None] * len(held)
    with contextlib.ExitStack() as stack:
        for x in held:
            stack.enter_context(_isolated(x))
        tracked, weights = zip(*pairs, strict=True)
        return list(run_backward(tracked, weights, tuple(held), create_graph=False))


def add_gradients(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second


def refuse_second_derivatives(feature: str) -> None:
    """Call in a backward pass whose result has no graph of its own."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            f"{feature} gives first derivatives only, got `create_graph=True`. For higher "
            "derivatives use torchsde.sdeint without the `compile` option."
        )


@contextlib.contextmanager
def _isolated(x: Tensor) -> Iterator[None]:
    hooks = x._backward_hooks or {}
    muted, retained = dict(hooks), x.grad if x.retains_grad else None
    hooks.clear()
    # Autograd takes the gradient that we ask for before this hook stops it from going further.
    barrier = None if x.grad_fn is None else x.grad_fn.register_prehook(_zeros)
    try:
        yield
    finally:
        hooks.update(muted)
        if barrier is not None:
            barrier.remove()
        if x.retains_grad:
            x.grad = retained


def _zeros(gradients: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    return tuple(None if x is None else torch.zeros_like(x) for x in gradients)
