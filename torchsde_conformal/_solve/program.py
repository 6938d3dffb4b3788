"""A block of steps, with its noise and its forces, as one forward and one backward kernel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.utils._pytree import tree_flatten, tree_unflatten

from .._model.modes import solver_modes
from .._noise.increments import Cells, Increments
from .._schemes.scheme import State
from .kernel import Kernel, compile_graph, trace, tracing_lock
from .problem import Problem
from .replay import refuse_second_derivatives, replay_gradients

# A block is made long enough to hide the cost of calling it, as far as compile time allows.
_LONGEST_BLOCK = 16
_BLOCK_ELEMENTS = 20_000
_BLOCK_OPERATIONS = 2400
# These end a fused loop, so a longer block gains little and compiles slowly.
_UNFUSED = ("mm", "linalg", "convolution", "index", "scatter", "slice_backward", "roll")
_UNFUSED_WEIGHT = 200


class Arguments(NamedTuple):
    """A kernel takes the tensors in here, in this order, and then those that the model holds."""

    state: State
    noise: Cells | Increments
    times: Tensor | None
    active: Tensor | None
    coefficients: Any


class _Backward(NamedTuple):
    kernel: Kernel
    needed: tuple[bool, ...]


class Program:
    """The kernels for one model's code and one set of shapes. It keeps none of their values.

    `forward` returns the tensors of the last state, then the stacked `q` and `p` of every step.
    """

    def __init__(self, problem: Problem, one_step: Arguments, held: Sequence[Tensor]) -> None:
        self._backwards: dict[tuple[bool, ...], _Backward] = {}
        self._state_size = len(tensors_of(one_step.state))
        graph, example = self._trace(problem, one_step, held, length=1)
        elements = one_step.state.q.numel() * problem.scheme.noise_intervals
        length = min(
            _LONGEST_BLOCK, _BLOCK_ELEMENTS // elements, _BLOCK_OPERATIONS // _weight(graph)
        )
        if length > 1:
            graph, example = self._trace(problem, one_step, held, length)
        self.forward = compile_graph(graph, example)

    def differentiable(
        self, problem: Problem, inputs: list[Tensor], held: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """Like `forward`, with a backward pass that replays the block from its inputs."""
        # The state may need no gradient in the first block, but does in all the later ones.
        needed = tuple(i < self._state_size or x.requires_grad for i, x in enumerate(inputs))
        if needed not in self._backwards:
            with tracing_lock, torch.no_grad():
                kernel = self._compile_backward(problem, inputs, needed, held)
            self._backwards[needed] = _Backward(kernel, needed)
        return _Differentiable.apply(self.forward, self._backwards[needed], *inputs)

    def _trace(
        self, problem: Problem, one_step: Arguments, held: Sequence[Tensor], length: int
    ) -> tuple[GraphModule, list[Tensor]]:
        noise, times = padded(problem, one_step.noise, one_step.times, length)
        active = torch.tensor(length, device=one_step.state.q.device)
        arguments = one_step._replace(noise=noise, times=times, active=active)
        leaves, self._structure = tree_flatten(arguments)
        self._present = [leaf is not None for leaf in leaves]
        self.length = length
        # The held tensors themselves are passed, so the tracer sees them as inputs.
        example = [*(x.detach() for x in tensors_of(arguments)), *held]
        return trace(lambda *tensors: self._block(problem, tensors), example), example

    def _block(self, problem: Problem, tensors: Sequence[Tensor]) -> list[Tensor]:
        supply = iter(tensors)
        leaves = [next(supply) if is_present else None for is_present in self._present]
        state, noise, times, active, coefficients = tree_unflatten(leaves, self._structure)
        states = problem.advance(state, coefficients, noise, times, self.length, active)
        return [
            *(x.contiguous() for x in tensors_of(states[-1])),
            torch.stack([s.q for s in states]),
            torch.stack([s.p for s in states]),
        ]

    def _compile_backward(
        self, problem: Problem, inputs: list[Tensor], needed: Sequence[bool], held: Sequence[Tensor]
    ) -> Kernel:
        own = len(inputs) - len(held)

        def run(leaves: list[Tensor]) -> Sequence[Tensor]:
            field = replace(problem.field, stand_ins=dict(zip(held, leaves[own:], strict=True)))
            return self._block(replace(problem, field=field), leaves)

        def pull_back(*tensors: Tensor) -> list[Tensor]:
            primals, cotangents = tensors[: len(needed)], tensors[len(needed) :]
            gradients = replay_gradients(run, primals, needed, held, cotangents)
            return [
                torch.zeros_like(x) if gradient is None else gradient
                for x, gradient, need in zip(primals, gradients, needed, strict=True)
                if need
            ]

        detached = [x.detach() for x in inputs]
        cotangents = [x.new_zeros(x.shape) for x in self.forward(*detached)]
        example = [*detached[:own], *held, *cotangents]
        return compile_graph(trace(pull_back, example), example)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, forward: Kernel, backward: _Backward, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.kernel, ctx.needed = backward
        ctx.save_for_backward(*inputs)
        return tuple(forward(*(x.detach() for x in inputs)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives("The compiled path")
        inputs = (x.detach() for x in ctx.saved_tensors)
        with solver_modes(cotangents[0].device):
            gradients = iter(ctx.kernel(*inputs, *(x.detach().contiguous() for x in cotangents)))
        return None, None, *(next(gradients) if need else None for need in ctx.needed)


def _weight(graph: GraphModule) -> int:
    names = [str(node.target) for node in graph.graph.nodes]
    return len(names) + _UNFUSED_WEIGHT * sum(part in name for name in names for part in _UNFUSED)


def padded(
    problem: Problem, noise: Cells | Increments, times: Tensor | None, length: int
) -> tuple[Cells | Increments, Tensor | None]:
    """Fill a short block up to the kernel's length. The extra steps are discarded."""
    if isinstance(noise, Increments):
        noise = noise.realise(length * problem.scheme.noise_intervals, problem.scheme.needs_area)
    if times is not None:
        times = torch.cat([times, times[-1:].expand(length - len(times), -1)])
    return noise, times


def tensors_of(tree: Any) -> list[Tensor]:
    if isinstance(tree, tuple):
        return [x for branch in tree for x in tensors_of(branch)]
    return [tree] if isinstance(tree, Tensor) else []
