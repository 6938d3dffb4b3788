"""A kernel as a back end, with its backward pass joined to autograd."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._autograd import refuse_second_derivatives
from ..._containers import mapped, tensors_of
from ..._modes import solver_modes
from ..._noise.increments import Cells
from ..._steppers.base import State
from ..interface import Block, Observer
from .step import TracedStep

Gradients = Sequence[Tensor | None]


class Steps(NamedTuple):
    count: int  # type: ignore[assignment]
    inputs: Sequence[Tensor]  # those of the signature, with a first axis along the steps
    cells: Cells | None  # in place of the last of those
    keep: np.ndarray


class Kernel(Protocol):
    length: int

    def forward(
        self, state: Sequence[Tensor], steps: Steps, is_taped: bool
    ) -> tuple[Sequence[Tensor], Tensor, Sequence[Tensor]]:
        """The new state, the outputs that are kept, and a tape for `backward`."""

    def backward(
        self, tape: Sequence[Tensor], steps: Steps, state: Sequence[Tensor], outputs: Tensor
    ) -> tuple[Gradients, Gradients, Gradients]:
        """From cotangents to the gradients of the state, the inputs and the trained tensors."""


class Compiled:
    def __init__(self, name: str, step: TracedStep, kernel: Kernel) -> None:
        self.name, self.step, self.kernel, self.length = name, step, kernel, kernel.length
        self.observer: Observer | None = None  # unless it is inside the kernel

    def advance(self, state: State, block: Block) -> tuple[State, Tensor]:
        signature, inputs = self.step.signature, tensors_of(block.inputs)
        cells = block.noise if isinstance(block.noise, Cells) else None
        if cells is None:
            noise = tensors_of(block.noise)[: signature.noises]
            inputs += [x.unflatten(0, (block.count, -1)) for x in noise]
        steps, parts = Steps(block.count, inputs, cells, block.keep), tensors_of(state)
        if signature.backward is not None and torch.is_grad_enabled():
            *parts, outputs = _Differentiable.apply(
                self, steps, *parts, *inputs, *self.step.trained
            )
        else:
            parts, outputs, _ = self.kernel.forward(parts, steps, False)  # type: ignore[assignment]
        if self.observer is not None and len(block.keep):
            outputs = self.observer(outputs)
        supply = iter(parts)
        return mapped(lambda _: next(supply), state), outputs


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, backend: Compiled, steps: Steps, *tensors: Tensor) -> tuple[Tensor, ...]:
        signature: Any = backend.step.signature
        state, outputs, tape = backend.kernel.forward(tensors[: len(signature.state)], steps, True)
        ctx.kernel, ctx.steps, ctx.taped = backend.kernel, steps, len(tape)
        # The kernel reads the model's tensors again, so autograd must notice a change in place.
        captured = [x for x in backend.step.trace.captured if not x.is_inference()]
        ctx.save_for_backward(*tape, *captured)
        pairs = zip(state, signature.backward.state_cotangents, strict=True)
        ctx.mark_non_differentiable(*(x for x, cotangent in pairs if cotangent is None))
        return *state, outputs

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives("The compiled path")
        *state, outputs = cotangents
        with solver_modes(outputs.device):
            tape = ctx.saved_tensors[: ctx.taped]
            groups = ctx.kernel.backward(tape, ctx.steps, state, outputs)
        return None, None, *(x for group in groups for x in group)
