"""Building the machines for a traced step, keeping them, and handing them their memory."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._containers import LRUCache
from ..compiled.backend import Gradients, Steps
from ..compiled.step import TracedStep
from ..interface import Unsupported
from .codegen.machine import Machine
from .codegen.plan import Plan
from .codegen.target import current_target
from .lowering.calls import flat_storage, still_holds
from .noise import ports_of
from .passes import Pass, backward_pass, forward_pass

# A call takes about a tenth of a second at most, so that Ctrl-C and the progress bar respond.
_OPERATIONS_A_CALL = 2**29
_LONGEST_BLOCK = 2**20
# Of a tape, and of the gradients that are written at each step.
_MOST_NUMBERS = 2**24
# For one path and step. Beyond this torch.compile can win, as benchmarks/crossover.py shows.
_MOST_OPERATIONS, _OPERATIONS_A_COORDINATE = 500_000, 50


class _Built(NamedTuple):
    passes: list[Pass]
    machines: list[Machine]

    def fits(self, step: TracedStep) -> bool:
        return all(still_holds(each.fixed, step.trace) for each in self.passes)


_built: LRUCache[list[_Built | str]] = LRUCache(64)


def kernel_for(step: TracedStep) -> "_Kernel":
    if step.device.type != "cpu":
        raise Unsupported(f"the native kernel is for the CPU, and the state is on {step.device}")
    slot = _built.get((step.key, current_target()), list)
    built = slot[0] if slot else None
    if built is None or (isinstance(built, _Built) and not built.fits(step)):
        slot[:] = [built := _build(step)]
    if isinstance(built, str):
        raise Unsupported(built)
    return _Kernel(step, built)


def _build(step: TracedStep) -> _Built | str:
    """A string says why there is none."""
    try:
        # Building a kernel only to find it too large would take seconds.
        _check_pays(_OPERATIONS_A_COORDINATE * step.signature.state[0].shape[1])
        with torch.no_grad():
            passes = [forward_pass(step)]
            if step.signature.backward is not None:
                passes.append(backward_pass(step))
        plans = [Plan(each.program) for each in passes]
        _check_pays(max(plan.operations for plan in plans))
        machines = [Machine(plan) for plan in plans]
    except Unsupported as reason:
        return str(reason)
    return _Built(passes, machines)


def _check_pays(operations: int) -> None:
    if operations > _MOST_OPERATIONS:
        raise Unsupported("the model is too large for the native kernel to be the faster")


class _Kernel:
    def __init__(self, step: TracedStep, built: _Built) -> None:
        self.signature, self.built, self.batch = (
            step.signature,
            built,
            step.signature.state[0].shape[0],
        )
        self.constants: list[dict[Any, Tensor]] = []
        for each, machine in zip(built.passes, built.machines, strict=True):
            names: Any = (port.name for port in machine.ports)
            traced = [k for kind, k in names if kind == "traced"]
            self.constants.append(
                {("traced", k): flat_storage(step.trace.storages[k]) for k in traced}
                | {("literal", k): x for k, x in enumerate(each.literals)}
            )
        steps = _OPERATIONS_A_CALL / max(x.operations(self.batch) for x in built.machines)
        if (backward := self.signature.backward) is not None:
            pairs = zip(backward.of_inputs, self.signature.stepwise, strict=True)
            numbers = built.passes[0].program.taped
            numbers += sum(math.prod(x.shape) for x, is_stepwise in pairs if x and is_stepwise)
            steps = min(steps, _MOST_NUMBERS / (self.batch * numbers))
        self.length = int(min(max(steps, 1), _LONGEST_BLOCK))

    def forward(
        self, state: Sequence[Tensor], steps: Steps, is_taped: bool
    ) -> tuple[Sequence[Tensor], Tensor, Sequence[Tensor]]:
        machine, output = self.built.machines[0], self.signature.output
        new_state = [x.new_empty(x.shape) for x in state]
        outputs = torch.empty(len(steps.keep), *output.shape, dtype=output.dtype, device="cpu")
        tape = machine.new_tape(self.batch, steps.count if is_taped else 1)
        ports = self._ports(0, state, steps, new_state, outputs, tape)
        if steps.cells is not None:
            ports |= ports_of(steps.cells, steps.count)
        machine.run(ports, self.batch, steps.count, steps.keep)
        return new_state, outputs, [tape]

    def backward(
        self, tape: Sequence[Tensor], steps: Steps, state: Sequence[Tensor], outputs: Tensor
    ) -> tuple[Gradients, Gradients, Gradients]:
        backward: Any = self.signature.backward
        machine, summed, gradients = self.built.machines[1], self.built.passes[1].summed, {}
        for kind, views in (
            ("of input", backward.of_inputs),
            ("of captured", backward.of_captured),
        ):
            for index, view in ((k, x) for k, x in enumerate(views) if x):
                is_stepwise = kind == "of input" and self.signature.stepwise[index]
                rows = [machine.vectors(self.batch)] if (kind, index) in summed else []
                shape = steps.count if is_stepwise else 1, *rows, *view.shape
                gradients[kind, index] = outputs.new_empty(shape, dtype=view.dtype)
        adjoints = [x.new_empty(x.shape) for x in state]
        ports = self._ports(1, state, steps, adjoints, outputs, tape[0])
        machine.run(ports | gradients, self.batch, steps.count, steps.keep)

        # NumPy adds in one order, whatever the number of threads.
        gradients |= {
            x: torch.from_numpy(np.add.reduce(gradients[x].numpy(), axis=1)) for x in summed
        }
        pairs = zip(adjoints, backward.state_cotangents, strict=True)
        of_captured = (gradients.get(("of captured", k)) for k in range(len(backward.of_captured)))
        return (
            [x if cotangent else None for x, cotangent in pairs],
            [gradients.get(("of input", k)) for k in range(len(steps.inputs))],
            [x if x is None else x[0] for x in of_captured],
        )

    def _ports(
        self,
        which: int,
        state: Sequence[Tensor],
        steps: Steps,
        new_state: Sequence[Tensor],
        outputs: Tensor,
        tape: Tensor,
    ) -> dict[Any, Tensor]:
        ports = self.constants[which] | {("output", 0): outputs, ("tape", 0): tape}
        for kind, tensors in (("state", state), ("input", steps.inputs), ("new state", new_state)):
            ports |= {(kind, index): x for index, x in enumerate(tensors)}
        return ports
