"""The compiled path: finding the program that fits a run, and feeding it."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._noise.increments import Cells, Increments
from .._schemes import systems
from .._schemes.scheme import State
from .kernel import tracing_lock
from .loop import Advance, Block, Loop
from .problem import Problem
from .program import Arguments, Program, padded, tensors_of
from .recording import Recording, record_field, signature

_CACHED_PROGRAMS = 64
# A string is the reason why that program could not be built.
_programs: OrderedDict[Any, Program | str] = OrderedDict()


class CompiledStepper:
    def __init__(self, program: Program, held: Sequence[Tensor], y: Tensor) -> None:
        self.program, self.held, self.length = program, held, program.length
        self.counts = torch.arange(self.length + 1, device=y.device).unbind()

    def bind(self, problem: Problem, coefficients: Any) -> Advance:
        held = [problem.field.stand_ins.get(x, x) for x in self.held]
        fixed = [*tensors_of(coefficients), *held]
        detached = [x.detach() for x in fixed]
        is_training = torch.is_grad_enabled()
        is_fixed_tracked = any(x.requires_grad for x in fixed)

        def advance(
            state: State, noise: Cells | Increments, times: Tensor | None, count: int
        ) -> Block:
            if count < self.length:
                noise, times = padded(problem, noise, times, self.length)
            varying = [x for x in (*state, *noise, times, self.counts[count]) if x is not None]
            if is_training and (is_fixed_tracked or any(x.requires_grad for x in varying)):
                outputs = self.program.differentiable(problem, [*varying, *fixed], self.held)
            else:
                outputs = self.program.forward(*varying, *detached)
            fields = iter(outputs)
            return Block(State._make(x if x is None else next(fields) for x in state), *fields)

        return advance


@torch.no_grad()
def compiled_stepper(loop: Loop, y: Tensor) -> CompiledStepper | str:
    """A stepper for this run, or the reason why it cannot be compiled."""
    problem, t = loop.problem, loop.times(np.array(0))
    if problem.system is systems.Iterative:
        return "conjugate gradients have no fixed number of iterations"
    q = y.chunk(2, dim=1)[0].contiguous()
    recording = record_field(problem.field, t, q)
    if obstacle := _obstacle(recording):
        return f"the {problem.field.name} cannot be traced: {obstacle}"

    span = next(loop.schedule.spans(0, 1, 1))
    coefficients, noise = problem.coefficients(span.h, t, q), loop.noise(span)
    key = (
        problem.scheme.name,
        problem.field.is_potential,
        problem.field.shape,
        recording.operations,
        _layout((q, t, coefficients, noise)),
        torch.get_num_threads(),
    )
    with tracing_lock:
        if key not in _programs:
            one_step = Arguments(
                problem.start(t, y), noise, loop.node_times(span), None, coefficients
            )
            _programs[key] = _build(problem, one_step, recording.held)
            if len(_programs) > _CACHED_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        program = _programs[key]
    return program if isinstance(program, str) else CompiledStepper(program, recording.held, y)


def _build(problem: Problem, one_step: Arguments, held: Sequence[Tensor]) -> Program | str:
    try:
        return Program(problem, one_step, held)
    except Exception as error:
        # If the fault is in the user's function, the eager run will raise it again.
        cause = getattr(error, "inner_exception", error)  # torch.compile wraps its backend's
        reason = str(cause).strip().partition("\n")[0]
        return f"compilation failed with {type(cause).__name__}: {reason}"


def _obstacle(recording: Recording) -> str | None:
    if recording.reads_values:
        return "it reads tensor values into Python or NumPy, or has shapes that depend on them"
    if recording.is_random:
        return "it draws random numbers"
    return "it changes its own tensors" if recording.mutates else None


def _layout(tree: Any) -> Any:
    if isinstance(tree, tuple):
        return type(tree), *map(_layout, tree)
    return None if tree is None else signature(tree)
