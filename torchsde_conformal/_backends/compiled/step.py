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
from ..._schemes import systems
from ..._schemes.scheme import State
from ..interface import Block, Task, Unsupported
from .trace import Trace, View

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
    inputs: Views  # the weights, then the times if there are any, then `W`, then `H` if needed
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
        return self.device, self.signature, *self.trace.calls


def trace_step(task: Task) -> TracedStep:
    if task.integrator.system is systems.Iterative:
        raise Unsupported("conjugate gradients have no fixed number of iterations")
    block = task.step_at(0.0)
    is_tracked = torch.is_grad_enabled() and any(
        x.requires_grad for x in tensors_of((task.state, block.weights, block.noise))
    )
    return _trace(task, block, is_tracked) or _trace(task, block, True)  # type: ignore[return-value]


def generic_state(state: State, seed: int, is_tracked: bool) -> State:
    """A state near `state` whose paths all differ, made of new leaves."""

    def moved(x: Tensor) -> Tensor:
        size = x.detach().abs().nan_to_num(0, 0, 0).amax(-1, keepdim=True)
        moved = x.detach().addcmul(size + (size == 0), scatter(x, seed), value=1e-3)
        return moved.contiguous().requires_grad_(is_tracked)

    def copied(x: Tensor, is_tracked: bool = is_tracked) -> Tensor:
        return x.detach().clone(memory_format=torch.contiguous_format).requires_grad_(is_tracked)

    fault, evidence = mapped(lambda x: copied(x, False), (state.fault, state.evidence))
    others = mapped(copied, differentiable_part(state)._replace(q=None, p=None))  # type: ignore[arg-type]
    return others._replace(q=moved(state.q), p=moved(state.p), fault=fault, evidence=evidence)


def with_own_leaves(block: Block, is_tracked: bool) -> Block:
    def leaf(x: Tensor) -> Tensor:
        return x.detach().requires_grad_(is_tracked and x.requires_grad)

    return block._replace(weights=mapped(leaf, block.weights), noise=mapped(leaf, block.noise))


def mixture(x: Tensor, seed: int) -> Tensor:
    """A generic cotangent."""
    return scatter(x, seed).add_(1)


def differentiable_part(state: State) -> State:
    return state._replace(fault=None, evidence=None)


def _trace(task: Task, block: Block, is_tracked: bool) -> TracedStep | None:
    """`None` if the step needs a gradient after all."""
    integrator, scheme, trace = task.integrator, task.integrator.scheme, Trace()

    def leaf(x: Tensor) -> Tensor:
        copy = x.detach().clone(memory_format=torch.contiguous_format)
        return copy.requires_grad_(is_tracked and x.requires_grad)

    state = generic_state(task.state, 0, is_tracked)
    weights, times = mapped(lambda x: leaf(x[0]), (block.weights, block.times))
    noise = mapped(leaf, block.noise.realise(scheme.noise_intervals, scheme.needs_area))
    inputs = tensors_of((weights, times, noise))
    declared = [tuple(map(trace.declare, group)) for group in (tensors_of(state), inputs)]
    with trace.recording():
        end = integrator.step(state, weights, times, *noise)
        output = integrator.output(end)
        output = output if task.observer is None else task.observer.at(output)
    if output.requires_grad and not is_tracked:
        return None

    results, forward_calls, backward = tensors_of(end), len(trace.calls), None
    trained = [x for x in trace.captured if x.requires_grad and is_tracked]
    outcome = Outcome([*tensors_of(differentiable_part(end)), output], [])
    if is_tracked:
        cotangents = [mixture(x, seed) for seed, x in enumerate(outcome.values)]
        *smooth, of_output = map(trace.declare, cotangents)
        groups = tensors_of(state), inputs, trained
        wanted = [x for group in groups for x in group if x.requires_grad]
        with trace.recording():
            outcome.gradients.extend(partial_gradients(outcome.values, cotangents, wanted))
        pairs = zip(wanted, outcome.gradients, strict=True)
        views = {x: gradient if gradient is None else trace.view(gradient) for x, gradient in pairs}
        supply = iter(smooth)
        of_state = tuple(next(supply) if x.requires_grad else None for x in groups[0])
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
    return TracedStep(trace, signature, trained, state.q.device, integrator.output, example)
