"""Several steps at a time as one compiled kernel, with their noise and their forces."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from .._model.modes import solver_modes
from .._noise.increments import Cells, Increments
from .._schemes import systems
from .._schemes.scheme import State
from .kernel import Kernel, compile_graph, trace
from .loop import Advance, Block, Loop
from .problem import Problem
from .recording import Recording, record_field, signature
from .replay import refuse_second_derivatives, replay_gradients

# More steps in a kernel spread the cost of calling it, but take longer to compile, and waste
# more at the end of a run.
_LONGEST_BLOCK = 8
_BLOCK_OPERATIONS = 600
_BLOCK_ELEMENTS = 2**17
_CACHED_PROGRAMS = 64

_programs: "OrderedDict[Any, _Program | str]" = OrderedDict()
# Tracing patches torch globally, so only one thread may do it at a time.
_lock = threading.RLock()


def compiled_stepper(loop: Loop, y: Tensor) -> "CompiledStepper | str":
    """A stepper for this run, or the reason why it cannot be compiled."""
    problem, t = loop.problem, loop.times(np.array(0))
    if problem.system is systems.Iterative:
        return "conjugate gradients have no fixed number of iterations"
    with torch.no_grad():
        q = y.chunk(2, dim=1)[0].contiguous()
        recording = record_field(problem.field, t, q)
        if obstacle := _obstacle(recording):
            return f"the {problem.field.name} cannot be traced: {obstacle}"
        span = next(loop.schedule.spans(0, loop.schedule.total, 1))
        coefficients = problem.coefficients(span.h, t, q)
        noise = loop.noise(span)

    key = (
        problem.scheme.name,
        problem.field.is_potential,
        problem.field.shape,
        recording.operations,
        tuple(x.requires_grad for x in recording.held),
        signature(q),
        None if t is None else t.dtype,
        _layout(coefficients),
        _layout(noise),
        torch.get_num_threads(),
    )
    with _lock:
        if key not in _programs:
            try:
                with torch.no_grad():
                    state = problem.start(t, y)
                    first = _Arguments(state, noise, loop.node_times(span), None, coefficients)
                    _programs[key] = _Program(problem, first, recording.held)
            except Exception as error:
                reason = str(error).strip().partition("\n")[0]
                _programs[key] = f"compilation failed with {type(error).__name__}: {reason}"
            if len(_programs) > _CACHED_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        program = _programs[key]
    return program if isinstance(program, str) else CompiledStepper(program, recording.held, y)


class CompiledStepper:
    def __init__(self, program: "_Program", held: Sequence[Tensor], y: Tensor) -> None:
        self.program, self.held, self.length = program, held, program.length
        self.counts = torch.arange(self.length + 1, device=y.device).unbind()

    def bind(self, problem: Problem, coefficients: Any) -> Advance:
        program = self.program
        held = [problem.field.stand_ins.get(x, x) for x in self.held]
        fixed = [*_tensors(coefficients), *held]
        detached = [x.detach() for x in fixed]
        is_training = torch.is_grad_enabled()
        is_fixed_tracked = any(x.requires_grad for x in fixed)

        def advance(
            state: State, noise: Cells | Increments, times: Tensor | None, count: int
        ) -> Block:
            if count < self.length:
                noise, times = _padded(problem, noise, times, self.length)
            varying = [x for x in (*state, *noise, times, self.counts[count]) if x is not None]
            if is_training and (is_fixed_tracked or any(x.requires_grad for x in varying)):
                backward = program.backward(problem, [*varying, *fixed], self.held)
                outputs = _Differentiable.apply(program.forward, backward, *varying, *fixed)
            else:
                with torch.no_grad():
                    outputs = program.forward(*varying, *detached)
            fields = iter(outputs)
            return Block(State(*(x if x is None else next(fields) for x in state)), *fields)

        return advance


class _Arguments(NamedTuple):
    state: State
    noise: Cells | Increments
    times: Tensor | None
    count: Tensor | None  # type: ignore[assignment]
    coefficients: Any


class _Backward(NamedTuple):
    kernel: Kernel
    needed: tuple[bool, ...]


class _Program:
    """The kernels for one model's code and one set of shapes. It holds none of their values."""

    def __init__(self, problem: Problem, first: _Arguments, held: Sequence[Tensor]) -> None:
        self.backwards: dict[tuple[bool, ...], _Backward] = {}
        graph, example = self._trace(problem, first, held, length=1)
        length = min(
            _LONGEST_BLOCK,
            _BLOCK_OPERATIONS // len(graph.graph.nodes),
            _BLOCK_ELEMENTS // max(1, first.state.q.numel()),
        )
        if length > 1:
            graph, example = self._trace(problem, first, held, length)
        self.forward = compile_graph(graph, example)

    def backward(self, problem: Problem, inputs: list[Tensor], held: Sequence[Tensor]) -> _Backward:
        """The kernel that replays a block from its inputs, and pulls cotangents back."""
        # The state may need no gradient in the first block, but does in all the later ones.
        needed = tuple(i < self.state_size or x.requires_grad for i, x in enumerate(inputs))
        if needed in self.backwards:
            return self.backwards[needed]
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

        with _lock, torch.no_grad():
            outputs = self.forward(*(x.detach() for x in inputs))
            cotangents = [x.new_zeros(x.shape) for x in outputs]
            example = [*(x.detach() for x in inputs[:own]), *held, *cotangents]
            self.backwards[needed] = _Backward(
                compile_graph(trace(pull_back, example), example), needed
            )
        return self.backwards[needed]

    def _trace(
        self, problem: Problem, first: _Arguments, held: Sequence[Tensor], length: int
    ) -> tuple[Any, list[Tensor]]:
        noise, times = _padded(problem, first.noise, first.times, length)
        count = torch.tensor(length, device=first.state.q.device)
        arguments = first._replace(noise=noise, times=times, count=count)
        leaves, self.structure = tree_flatten(arguments)
        self.present = [leaf is not None for leaf in leaves]
        self.state_size, self.length = len(_tensors(first.state)), length
        # The held tensors themselves are passed, so the tracer sees them as inputs.
        example = [*(x.detach() for x in _tensors(arguments)), *held]
        return trace(lambda *tensors: self._block(problem, tensors), example), example

    def _block(self, problem: Problem, tensors: Sequence[Tensor]) -> list[Tensor]:
        supply = iter(tensors)
        leaves = [next(supply) if is_present else None for is_present in self.present]
        state, noise, times, count, coefficients = tree_unflatten(leaves, self.structure)
        states = problem.advance(state, coefficients, noise, times, self.length, active=count)
        return [
            *(x.contiguous() for x in _tensors(states[-1])),
            torch.stack([s.q for s in states]),
            torch.stack([s.p for s in states]),
        ]


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, forward: Kernel, backward: _Backward, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.program = backward
        ctx.save_for_backward(*inputs)
        return tuple(forward(*(x.detach() for x in inputs)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives("The compiled path")
        kernel, needed = ctx.program
        inputs = (x.detach() for x in ctx.saved_tensors)
        with solver_modes(cotangents[0].device):
            gradients = iter(kernel(*inputs, *(x.detach().contiguous() for x in cotangents)))
        return None, None, *(next(gradients) if need else None for need in needed)


def _obstacle(recording: Recording) -> str | None:
    if recording.reads_values:
        return "it reads tensor values into Python or NumPy, or has shapes that depend on them"
    if recording.is_random:
        return "it draws random numbers"
    return "it changes its own tensors" if recording.mutates else None


def _padded(
    problem: Problem, noise: Cells | Increments, times: Tensor | None, length: int
) -> tuple[Cells | Increments, Tensor | None]:
    """Fill a short block up to the kernel's length. The extra steps are discarded."""
    if isinstance(noise, Increments):
        noise = noise.realise(length * problem.scheme.noise_intervals, problem.scheme.needs_area)
    if times is not None:
        times = torch.cat([times, times[-1:].expand(length - len(times), -1)])
    return noise, times


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_flatten(tree)[0] if leaf is not None]


def _layout(tree: Any) -> Any:
    if isinstance(tree, tuple):
        return type(tree), *map(_layout, tree)
    return None if tree is None else signature(tree)
