"""One step of an integrator and its backward pass, as a trace."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._model.partials import partial_gradients
from ..._noise.increments import Cells
from ..._noise.scatter import scatter
from ..._schemes import systems
from ..._schemes.scheme import State
from ..._trees import mapped, tensors_of
from ..interface import Block, Task, Unfit
from .trace import Trace, View

Views = tuple[View, ...]


class Backward(NamedTuple):
    """From cotangents of the new state and the output to gradients. `None` stands for zero."""

    state_cotangents: tuple[View | None, ...]
    output_cotangent: View
    of_state: tuple[View | None, ...]
    of_inputs: tuple[View | None, ...]
    of_held: tuple[View | None, ...]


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


@dataclass(frozen=True)
class TracedStep:
    trace: Trace
    signature: Signature
    trained: list[Tensor]  # what the model holds and needs a gradient for
    device: torch.device

    @property
    def key(self) -> Hashable:
        """All that a kernel may depend on. It holds no tensor and none of their values."""
        return self.device, self.signature, *self.trace.calls


def trace_step(task: Task) -> TracedStep:
    if task.integrator.system is systems.Iterative:
        raise Unfit("conjugate gradients have no fixed number of iterations")
    block = task.step_at(0.0)
    is_tracked = torch.is_grad_enabled() and any(
        x.requires_grad for x in tensors_of((task.state, block.weights, block.noise))
    )
    return _trace(task, block, is_tracked) or _trace(task, block, True)  # type: ignore[return-value]


def generic_state(state: State, seed: int, is_tracked: bool) -> State:
    """A state near `state` whose paths all differ, made of new leaves."""

    def moved(x: Tensor) -> Tensor:
        size = x.detach().abs().nan_to_num(0, 0, 0).amax(-1, keepdim=True)
        shift = torch.where(size > 0, size, 1) * scatter(x, seed)
        return x.detach().add(shift, alpha=1e-3).contiguous().requires_grad_(is_tracked)

    def copied(x: Any) -> Any:
        return mapped(lambda x: x.detach().clone(memory_format=torch.contiguous_format), x)

    fresh = copied(state)._replace(q=moved(state.q), p=moved(state.p))
    for x in tensors_of(differentiable_part(fresh)):
        x.requires_grad_(is_tracked)
    return fresh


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
    trained = [x for x in trace.held if x.requires_grad and is_tracked]
    if is_tracked:
        smooth = {id(x) for x in tensors_of(differentiable_part(end))}
        cotangents = [x.new_ones(x.shape) if id(x) in smooth else None for x in results]
        cotangents.append(output.new_ones(output.shape))
        *of_state, of_output = (x if x is None else trace.declare(x) for x in cotangents)
        groups = tensors_of(state), inputs, trained
        wanted = [x for group in groups for x in group if x.requires_grad]
        with trace.recording():
            found = partial_gradients([*results, output], cotangents, wanted)
        views = {x: g if g is None else trace.view(g) for x, g in zip(wanted, found, strict=True)}
        gradients = (tuple(views.get(x) for x in group) for group in groups)
        backward = Backward(tuple(of_state), of_output, *gradients)  # type: ignore[arg-type]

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
    return TracedStep(trace, signature, trained, state.q.device)
