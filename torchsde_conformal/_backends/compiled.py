"""A kernel as a back end, with its backward pass joined to autograd, and its verification."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd import partial_gradients, refuse_second_derivatives
from .._containers import mapped, tensors_of
from .._model.calls import may_leave_domain
from .._modes import solver_modes
from .._noise.generator import Cells
from .._steppers.base import State
from .._tracing import PathFlagged, Unsupported
from .interface import Backend, Block, Eager, Observer, Task
from .step import (
    Constants,
    Kernel,
    Outcome,
    Signature,
    Steps,
    TracedStep,
    cotangents_for,
    shifted_state,
)

# How far from the start a step is traced and verified, relative to the size of the state.
SHIFT = 1e-3
_LATER = 0.618


class Compiled:
    def __init__(
        self,
        name: str,
        task: Task,
        kernel: Kernel,
        signature: Signature,
        constants: Constants,
        trained: Sequence[Tensor],
        captured: Sequence[Tensor],
    ) -> None:
        self.name, self.kernel, self.signature, self.length = name, kernel, signature, kernel.length
        self.constants, self.trained, self.captured = constants, trained, captured
        self.eager = Eager(task.stepper, tensors_of(task.state)[0], task.observer)
        self.observer: Observer | None = None  # unless it is inside the kernel

    def advance(self, state: State, block: Block) -> tuple[State, Tensor]:
        state, outputs = self._advance(state, block)
        if self.observer is not None and len(block.keep):
            outputs = self.observer(outputs)
        return state, outputs

    def _advance(self, state: State, block: Block) -> tuple[State, Tensor]:
        """If a path is flagged, find the step by bisection. Taken eagerly, it raises the error."""
        try:
            return self._run_kernel(state, block)
        except PathFlagged:
            pass
        if block.count == 1:
            return self.eager.advance(state, block)
        kept, half = [], block.count // 2
        for start, stop in ((0, half), (half, block.count)):
            part = block.part(start, stop, self.eager.stepper.noise.intervals)
            state, outputs = self._advance(state, part)
            kept += [outputs] if len(part.keep) else []
        return state, torch.cat(kept) if kept else outputs

    def _run_kernel(self, state: State, block: Block) -> tuple[State, Tensor]:
        inputs, parts = tensors_of(block.inputs), tensors_of(state)
        cells = block.noise if isinstance(block.noise, Cells) else None
        if cells is None:
            noise = tensors_of(block.noise)[: self.signature.noises]
            inputs += [x.unflatten(0, (block.count, -1)) for x in noise]
        stepper, structure = self.eager.stepper, mapped(lambda _: _PLACEHOLDER, state)

        def restructured(tensors: Sequence[Tensor]) -> State:
            supply = iter(tensors)
            return mapped(lambda _: next(supply), structure)

        def output_of(tensors: Sequence[Tensor]) -> Tensor:
            return stepper.output(restructured(tensors))

        steps = Steps(
            block.count, inputs, cells, block.keep, self.constants, output_of, block.paths
        )
        if self.signature.backward is not None and torch.is_grad_enabled():
            *parts, outputs = _Differentiable.apply(self, steps, *parts, *inputs, *self.trained)
        else:
            parts, outputs, _ = self.kernel.forward(parts, steps, False)  # type: ignore[assignment]
        return restructured(parts), outputs


_PLACEHOLDER = torch.empty(0, device="cpu")


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, backend: Compiled, steps: Steps, *tensors: Tensor) -> tuple[Tensor, ...]:
        signature: Any = backend.signature
        state, outputs, tape = backend.kernel.forward(tensors[: len(signature.state)], steps, True)
        ctx.kernel, ctx.steps, ctx.taped = backend.kernel, steps, len(tape)
        # The kernel reads the model's tensors again, so autograd must notice a change in place.
        ctx.save_for_backward(*tape, *(x for x in backend.captured if not x.is_inference()))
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


def verify(backend: Compiled, step: TracedStep, task: Task) -> None:
    """Raise `Unsupported` if the kernel differs from the traced step, or from a later one."""
    is_tracked, (state, block, noise, traced) = step.signature.backward is not None, step.example
    dtypes = {x.dtype for x in step.trace.storages}
    tolerance = max(torch.finfo(x).eps for x in dtypes if x.is_floating_point) ** 0.5

    def outcome(backend: Backend, state: State, block: Block) -> Outcome:
        def leaf(x: Tensor) -> Tensor:
            return x.detach().requires_grad_(is_tracked and x.requires_grad)

        block = block._replace(inputs=mapped(leaf, block.inputs), noise=mapped(leaf, block.noise))
        end, outputs = backend.advance(state, block)
        values = [*tensors_of(end), outputs[0]]
        leaves = tensors_of((state, block.inputs, block.noise, *step.trained))
        wanted = [x for x in leaves if x.requires_grad]
        return Outcome(values, partial_gradients(values, cotangents_for(values), wanted))

    def compare(state: State, block: Block, expected: Outcome) -> None:
        found = outcome(backend, state, block)
        for what, theirs, ours in zip(("step", "gradient"), expected, found, strict=True):
            if not _agree(theirs, ours, tolerance):
                again = outcome(backend.eager, state, block._replace(noise=noise))
                cause = "keeps a state in Python. Make it depend on its arguments alone"
                if _agree(expected.values, again.values, tolerance):
                    cause = (
                        "amplifies rounding errors near the start, or computes outside torch. Try "
                        "float64"
                    )
                raise Unsupported(
                    f"the kernel's {what} differs from the eager one, so the model {cause}"
                )

    compare(state, block, traced)
    state, block, expected = shifted_state(state, SHIFT, 1, is_tracked), task.step_at(_LATER), None
    with may_leave_domain():
        # Both steps have the same noise, and making it again would cost half a step.
        expected = outcome(backend.eager, state, block._replace(noise=noise))
    if expected is not None:
        compare(state, block, expected)


@np.errstate(all="ignore")
def _agree(expected: Any, found: Any, tolerance: float) -> bool:
    def values(x: Tensor | None) -> np.ndarray:
        return np.zeros(1) if x is None else x.detach().cpu().double().numpy().reshape(-1)

    pairs = [(values(x), values(y)) for x, y in zip(expected, found, strict=True)]
    sizes = [np.abs(x).max(initial=0, where=np.isfinite(x)) for x, _ in pairs]
    # A sum that cancels keeps the rounding of its terms.
    floor = tolerance**0.5 * max(sizes, default=0.0)
    return all(
        ((np.abs(x - y) <= tolerance * max(size, floor)) | ~(np.isfinite(x) | np.isfinite(y))).all()
        for (x, y), size in zip(pairs, sizes, strict=True)
    )
