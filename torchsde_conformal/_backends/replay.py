"""Gradients by running a computation again, for the adjoint and the compiled backward pass."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def replay_gradients(
    run: Callable[[list[Tensor]], Sequence[Tensor]],
    inputs: Sequence[Tensor],
    needed: Sequence[bool],
    held: Sequence[Tensor],
    cotangents: Sequence[Tensor],
) -> list[Tensor | None]:
    """Pull `cotangents` back through `run`, which gets fresh leaves in place of `inputs`.

    The last inputs stand in for the tensors `held` by the user's function. A custom
    `autograd.Function` or a TorchScript module reaches those directly, so they are asked too.
    """
    with torch.enable_grad():
        leaves = [x.detach().requires_grad_(need) for x, need in zip(inputs, needed, strict=True)]
        pairs = zip(run(leaves), cotangents, strict=True)
        tracked = [(output, cotangent) for output, cotangent in pairs if output.requires_grad]
    targets = [*enumerate(leaves), *enumerate(held, len(leaves) - len(held))]
    targets = [(index, x) for index, x in targets if needed[index] and x.requires_grad]
    gradients: list[Tensor | None] = [None] * len(leaves)
    if tracked and targets:
        outputs, weights = zip(*tracked, strict=True)
        found = torch.autograd.grad(outputs, [x for _, x in targets], weights, allow_unused=True)
        for (index, _), gradient in zip(targets, found, strict=True):
            gradients[index] = add_gradients(gradients[index], gradient)
    return gradients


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
