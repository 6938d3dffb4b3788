"""One step of an integrator and its backward pass, as a trace."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._autograd import partial_gradients
from ..._containers import mapped, tensors_of
from ..._noise.increments import Cells, Increments
from ..._noise.scatter import scatter
from ..._steppers.base import Observed, State
from ..._tracing import Trace, View
from ..interface import Block, Task, Unsupported

Views = tuple[View, ...]


class Backward(NamedTuple):
    """From cotangents of the new state and the output to gradients. `None` stands for zero."""

    state_cotangents: tuple[View | None, ...]
    output_cotangent: View
    of_state: tuple[View | None, ...]
    of_inputs: tuple[View | None, ...]
    of_captured: tuple[View | None, ...]


class Signature(NamedTuple):
    """Where the trace takes its inputs and leaves its results."""

    state: Views
    inputs: Views  # the stepper's, then `W`, then `H` if needed
    stepwise: tuple[bool, ...]  # which of those differ between steps
    noises: int  # how many are noise
    makes_noise: bool  # whether that comes as `Cells`
    new_state: Views
    output: View
    forward_calls: int
    backward: Backward | None


class Outcome(NamedTuple):
    """What a step gave, and what a fixed mixture of that has for gradients."""

    values: list[Tensor]
    gradients: list[Tensor | None]


class Example(NamedTuple):
    """The step that was traced."""

    state: State
    block: Block
    noise: Increments  # that of `block`, as numbers
    outcome: Outcome


@dataclass(frozen=True)
class TracedStep:
    trace: Trace
    signature: Signature
    trained: list[Tensor]  # what the model holds and needs a gradient for
    device: torch.device
    output_of: Callable[[State], Tensor]  # unless there is an observer
    example: Example

    @property
    def key(self) -> Hashable:
        """All that a kernel may depend on. It holds no tensor and none of their values."""
        return self.device, self.signature, self.trace.operations


def trace_step(task: Task) -> TracedStep:
    if task.stepper.uncompilable is not None:
        raise Unsupported(task.stepper.uncompilable)
    block = task.step_at(0.0)
    is_tracked = torch.is_grad_enabled() and any(
        x.requires_grad for x in tensors_of((task.state, block.inputs, block.noise))
    )
    return _trace(task, block, is_tracked) or _trace(task, block, True)  # type: ignore[return-value]


def generic_state(state: State, seed: int, is_tracked: bool) -> State:
    """A state near `state` whose paths all differ, made of new leaves."""

    def moved(x: Tensor) -> Tensor:
        size = x.detach().abs().nan_to_num(0, 0, 0).amax(-1, keepdim=True)
        moved = x.detach().addcmul(size + (size == 0), scatter(x, seed), value=1e-3)
        return moved.contiguous().requires_grad_(is_tracked)

    return mapped(moved, state)


def with_own_leaves(block: Block, is_tracked: bool) -> Block:
    def leaf(x: Tensor) -> Tensor:
        return x.detach().requires_grad_(is_tracked and x.requires_grad)

    return block._replace(inputs=mapped(leaf, block.inputs), noise=mapped(leaf, block.noise))


def mixture(x: Tensor, seed: int) -> Tensor:
    """A generic cotangent."""
    return scatter(x, seed).add_(1)


def _trace(task: Task, block: Block, is_tracked: bool) -> TracedStep | None:
    """`None` if the step needs a gradient after all."""
    stepper, trace = task.stepper, Trace(for_kernel=True)
    observed = stepper if task.observer is None else Observed(stepper, task.observer.at)

    def leaf(x: Tensor) -> Tensor:
        copy = x.detach().clone(memory_format=torch.contiguous_format)
        return copy.requires_grad_(is_tracked and x.requires_grad)

    state = generic_state(task.state, 0, is_tracked)
    given = mapped(lambda x: leaf(x[0]), block.inputs)
    noise = mapped(leaf, block.noise.realise(stepper.noise.intervals, stepper.noise.needs_area))
    inputs = tensors_of((given, noise))
    declared = [tuple(map(trace.declare, group)) for group in (tensors_of(state), inputs)]
    with trace.recording():
        end = stepper.step(state, given, *noise)
        output = observed.output(end)
    if output.requires_grad and not is_tracked:
        return None

    results, forward_calls, backward = tensors_of(end), len(trace.calls), None
    trained = [x for x in trace.captured if x.requires_grad and is_tracked]
    outcome = Outcome([*results, output], [])
    if is_tracked:
        cotangents = [mixture(x, seed) for seed, x in enumerate(outcome.values)]
        *smooth, of_output = map(trace.declare, cotangents)
        groups = tensors_of(state), inputs, trained
        wanted = [x for group in groups for x in group if x.requires_grad]
        with trace.recording():
            outcome.gradients.extend(partial_gradients(outcome.values, cotangents, wanted))
        pairs = zip(wanted, outcome.gradients, strict=True)
        views = {x: gradient if gradient is None else trace.view(gradient) for x, gradient in pairs}
        of_state = tuple(
            view if x.requires_grad or views.get(before) else None
            for before, x, view in zip(groups[0], results, smooth, strict=True)
        )
        gradients: Any = (tuple(views.get(x) for x in group) for group in groups)
        backward = Backward(of_state, of_output, *gradients)

    signature = Signature(
        state=declared[0],
        inputs=declared[1],
        stepwise=(*task.stepwise, *[True] * (len(inputs) - len(task.stepwise))),
        noises=len(tensors_of(noise)),
        makes_noise=isinstance(block.noise, Cells),
        new_state=tuple(map(trace.view, results)),
        output=trace.view(output),
        forward_calls=forward_calls,
        backward=backward,
    )
    example = Example(state, block, noise, outcome)
    return TracedStep(trace, signature, trained, output.device, stepper.output, example)
