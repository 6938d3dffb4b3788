"""The forward and the backward pass of a traced step, each as a time loop."""

from typing import Any, NamedTuple

from torch import Tensor

from ..compiled.step import TracedStep
from ..compiled.trace import View
from ..interface import Unsupported
from .array import Array, Path
from .graph import COUPLED, Pace, Port
from .lowering import Fixed, Lowering
from .lowering.storage import SharedStorage
from .noise import increments
from .program import Program, Section

# Noise is made for so many intervals and channels at once.
_NOISE_A_TILE = 16


class Pass(NamedTuple):
    program: Program
    literals: list[Tensor]
    fixed: Fixed
    summed: set[Any]  # the ports that get a row for each vector of paths, which the caller adds up


def forward_pass(step: TracedStep) -> Pass:
    signature = step.signature
    program, lowering = _started(step, is_reversed=False)
    state = [
        program.variable(program.load(Port(("state", index), view.dtype), view.shape, axis=0))
        for index, view in enumerate(signature.state)
    ]
    views = signature.inputs[-signature.noises :]
    if signature.makes_noise:
        parts, _, channels = views[0].shape
        program.tile = max(1, _NOISE_A_TILE // (parts * channels))
        noise = increments(program, views[0].shape, program.dtype, area=len(views) == 2)
    else:
        names = range(len(signature.inputs) - len(views), len(signature.inputs))
        ports = (Port(("input", index), program.dtype, Pace.EACH_STEP) for index in names)
        noise = [program.load(port, views[0].shape, axis=1) for port in ports]
    for view, value in zip((*signature.state, *views), (*state, *noise), strict=True):
        lowering.provide(view, value)
        if signature.backward is not None:
            program.tape(value)

    calls = step.trace.calls[: signature.forward_calls]
    lowering.run(calls, lowering.storages, (*signature.new_state, signature.output))
    output = _by_path(program, lowering.read(signature.output))
    program.store(Port(("output", 0), output.dtype, Pace.EACH_OUTPUT), output, Section.AFTER)
    for index, (variable, view) in enumerate(zip(state, signature.new_state, strict=True)):
        program.assign(variable, lowering.read(view), Section.CARRY)
        program.store(Port(("new state", index), view.dtype), variable, Section.END)
    return Pass(program, lowering.literals, lowering.fixed, set())


def backward_pass(step: TracedStep) -> Pass:
    signature = step.signature
    backward: Any = signature.backward
    program, lowering = _started(step, is_reversed=True)
    for view in (*signature.state, *signature.inputs[-signature.noises :]):
        lowering.provide(view, program.from_tape(view.shape, axis=len(view.shape) - 2))

    adjoints: dict[int, Array] = {}
    for index, view in enumerate(backward.state_cotangents):
        if view is not None:
            last = program.load(Port(("state", index), view.dtype), view.shape, axis=0)
            lowering.provide(view, adjoints.setdefault(index, program.variable(last)))
    view = backward.output_cotangent
    given = program.load(Port(("output", 0), view.dtype, Pace.EACH_OUTPUT), view.shape, axis=0)
    lowering.provide(view, of_output := program.zeros_like(given))
    program.assign(of_output, given, Section.BEFORE)
    program.assign(of_output, given.like(0), Section.CARRY)

    lowering.may_sum = True
    gradients = [x for x in (*backward.of_state, *backward.of_inputs, *backward.of_captured) if x]
    lowering.run(step.trace.calls, lowering.storages, gradients)
    for index, adjoint in adjoints.items():
        view = backward.of_state[index]
        program.assign(adjoint, lowering.read(view) if view else adjoint.like(0), Section.CARRY)
        program.store(Port(("new state", index), adjoint.dtype), adjoint, Section.END)

    summed = set()
    targets = [("of input", k, x, signature.stepwise[k]) for k, x in enumerate(backward.of_inputs)]
    targets += [("of captured", k, x, False) for k, x in enumerate(backward.of_captured)]
    for kind, index, view, is_stepwise in (target for target in targets if target[2]):
        value = lowering.read(view)
        if value.path is None:
            summed.add((kind, index))
        if is_stepwise:
            program.store(Port((kind, index), view.dtype, Pace.EACH_STEP), value, Section.STEP)
        else:
            program.store(Port((kind, index), view.dtype), program.total(value), Section.END)
    return Pass(program, lowering.literals, lowering.fixed, summed)


def _started(step: TracedStep, *, is_reversed: bool) -> tuple[Program, Lowering]:
    signature = step.signature
    q: View = signature.state[0]
    program = Program(q.shape[0], q.dtype, is_reversed=is_reversed)
    lowering = Lowering(program.graph, step.trace)
    for index, view in enumerate(signature.inputs[: -signature.noises]):
        pace = Pace.EACH_STEP if signature.stepwise[index] else Pace.FIXED
        port = Port(("input", index), view.dtype, pace)
        lowering.storages[view.storage] = SharedStorage(program.graph, port)
    return program, lowering


def _by_path(program: Program, value: Array) -> Array:
    if value.is_summed:
        raise Unsupported(COUPLED)
    return value.along(Path(-2, 1, program.batch) if program.batch > 1 else None)
