"""Gradients in the tensors that a function holds, without the user's graph noticing."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor


def partial_gradients(
    outputs: Sequence[Tensor], cotangents: Sequence[Tensor], held: Sequence[Tensor]
) -> list[Tensor | None]:
    """Treat `held` as independent, even if one was computed from another, and fire no hook."""
    pairs = [pair for pair in zip(outputs, cotangents, strict=True) if pair[0].requires_grad]
    if not (pairs and held):
        return [None] * len(held)
    with contextlib.ExitStack() as stack:
        for x in held:
            stack.enter_context(_isolated(x))
        tracked, weights = zip(*pairs, strict=True)
        return list(torch.autograd.grad(tracked, held, weights, True, allow_unused=True))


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
