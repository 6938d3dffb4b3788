"""A Python loop over a compiled step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._autograd import add_gradients
from ..._containers import LRUCache, mapped, tensors_of
from ..._noise.increments import Cells
from ..compiled.backend import Gradients, Steps
from ..compiled.step import TracedStep
from ..native.noise import realise
from .graph import Function, compiled

_LONGEST_BLOCK = 32
_BLOCK_ELEMENTS = 2**18


class _Functions(NamedTuple):
    forward: Function
    backward: Function | None


_built: LRUCache[_Functions | Exception] = LRUCache(64)


def kernel_for(step: TracedStep) -> "_Kernel":
    functions = _built.get((step.key, torch.get_num_threads()), lambda: _build(step))
    if isinstance(functions, Exception):
        raise functions
    return _Kernel(step, functions)


def _build(step: TracedStep) -> _Functions | Exception:
    """A failure is kept too, since it may have taken many seconds."""
    trace, signature, backward = step.trace, step.signature, step.signature.backward
    inputs = [*signature.state, *signature.inputs, *_constants(step)]
    try:
        calls, results = trace.calls[: signature.forward_calls], signature.new_state
        forward = compiled(trace, calls, inputs, results)
        if backward is None:
            return _Functions(forward, None)
        cotangents = [x for x in (*backward.state_cotangents, backward.output_cotangent) if x]
        gradients = [
            x for x in (*backward.of_state, *backward.of_inputs, *backward.of_captured) if x
        ]
        return _Functions(forward, compiled(trace, trace.calls, inputs + cotangents, gradients))
    except Exception as error:
        cause = getattr(error, "inner_exception", error)
        return cause.with_traceback(None)


def _constants(step: TracedStep) -> list[Any]:
    return list(dict.fromkeys((step.trace.captured | step.trace.literals).values()))


class _Kernel:
    def __init__(self, step: TracedStep, functions: _Functions) -> None:
        self.step, self.signature, self.functions = step, step.signature, functions
        self.captured = [step.trace.tensor(x) for x in _constants(step)]
        elements = max(1, torch.Size(step.signature.inputs[-1].shape).numel())
        self.length = min(max(1, _BLOCK_ELEMENTS // elements), _LONGEST_BLOCK)

    def forward(
        self, state: Sequence[Tensor], steps: Steps, is_taped: bool
    ) -> tuple[Sequence[Tensor], Tensor, Sequence[Tensor]]:
        state, keep = [x.detach().contiguous() for x in state], set(steps.keep.tolist())
        noise = [] if steps.cells is None else self._noise(steps.cells, steps.count)
        inputs, kept, tape = [*steps.inputs, *noise], [], [*noise]
        for index in range(steps.count):
            if is_taped:
                tape += state
            state = self.functions.forward(*state, *_of_step(inputs, index), *self.captured)
            if index + 1 in keep:
                kept.append(self._output(state))
        return (
            state,
            torch.stack(kept) if kept else state[0].new_empty(0, *self.signature.output.shape),
            tape,
        )

    def backward(
        self, tape: Sequence[Tensor], steps: Steps, state: Sequence[Tensor], outputs: Tensor
    ) -> tuple[Gradients, Gradients, Gradients]:
        backward: Any = self.signature.backward
        function: Any = self.functions.backward
        noises = 0 if steps.cells is None else self.signature.noises
        inputs, width = [*steps.inputs, *tape[:noises]], len(state)
        kept = dict(zip(steps.keep.tolist(), outputs, strict=True))
        nothing, by_step = outputs.new_zeros(outputs.shape[1:]), []
        captured: list[Any] = [None] * len(backward.of_captured)
        for index in reversed(range(steps.count)):
            start = [x.detach() for x in tape[noises + index * width :][:width]]
            cotangents = [
                x for x, view in zip(state, backward.state_cotangents, strict=True) if view
            ]
            cotangents = [x.contiguous() for x in (*cotangents, kept.get(index + 1, nothing))]
            found = iter(function(*start, *_of_step(inputs, index), *self.captured, *cotangents))
            pairs = zip(state, backward.of_state, strict=True)
            state = [next(found) if view else torch.zeros_like(x) for x, view in pairs]
            by_step.append([view and next(found) for view in backward.of_inputs])
            captured = [
                add_gradients(x, v and next(found))
                for x, v in zip(captured, backward.of_captured, strict=True)
            ]
        of_inputs = [
            None if parts[0] is None else torch.stack(parts).sum_to_size(x.shape)
            for x, parts in zip(steps.inputs, zip(*reversed(by_step), strict=True), strict=False)
        ]
        return state, of_inputs, captured

    def _output(self, tensors: Sequence[Tensor]) -> Tensor:
        """Outside the graph, which would otherwise make one at every step."""
        supply = iter(tensors)
        return self.step.output_of(mapped(lambda _: next(supply), self.step.example.state))

    def _noise(self, cells: Cells, count: int) -> list[Tensor]:
        """Made outside the graph: C++ leaves the signed overflow in its words undefined."""
        parts, area = self.signature.inputs[-1].shape[0], self.signature.noises == 2
        return [
            x.unflatten(0, (count, parts)) for x in tensors_of(realise(cells, count * parts, area))
        ]


def _of_step(inputs: Sequence[Tensor], index: int) -> list[Tensor]:
    return [x.detach()[index if len(x) > 1 else 0].contiguous() for x in inputs]
