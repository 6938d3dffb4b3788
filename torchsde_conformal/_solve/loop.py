"""The one time loop."""

import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._model.field import Time
from .._noise.increments import BLOCK_ELEMENTS, Cells, Increments
from .._schemes.scheme import State
from .noise import Noise
from .problem import Problem
from .schedule import Schedule, Span

_LONGEST_EAGER_BLOCK = 32
_CACHED_STEP_SIZES = 64


class Block(NamedTuple):
    """The result of a few steps: the last state, and `q` and `p` after each step."""

    state: State
    qs: Tensor | list[Tensor]
    ps: Tensor | list[Tensor]

    def packed(self, indices: Sequence[int]) -> Tensor:
        return torch.cat([_select(self.qs, indices), _select(self.ps, indices)], dim=-1)


Advance = Callable[[State, Cells | Increments, Tensor | None, int], Block]


class Stepper(Protocol):
    """Takes up to `length` steps at a time."""

    length: int

    def bind(self, problem: Problem, coefficients: Any) -> Advance: ...


class EagerStepper:
    def __init__(self, problem: Problem, batch: int) -> None:
        width = max(problem.equation.dimension, problem.equation.channels)
        elements = max(1, batch * width * problem.scheme.noise_intervals)
        self.length = min(max(1, BLOCK_ELEMENTS // elements), _LONGEST_EAGER_BLOCK)

    def bind(self, problem: Problem, coefficients: Any) -> Advance:
        def advance(
            state: State, noise: Cells | Increments, times: Tensor | None, count: int
        ) -> Block:
            states = problem.advance(state, coefficients, noise, times, count)
            return Block(states[-1], [s.q for s in states], [s.p for s in states])

        return advance


@dataclass(frozen=True)
class Loop:
    """A whole run. Any part of it can be replayed from the state at its start."""

    problem: Problem
    schedule: Schedule
    noise: Noise
    stepper: Stepper
    time_like: Tensor  # has the dtype and device in which a driven force gets its time

    def run(
        self,
        y: Tensor,
        first: int,
        stops: Sequence[int],
        watch: Callable[[Span, State], None] | None = None,
    ) -> Tensor:
        """Start from `y` after `first` steps, and return the states at the sorted `stops`."""
        outputs = _Outputs(y, len(stops))
        done = bisect.bisect_right(stops, first)
        outputs.add(y.expand(done, -1, -1))
        for span, block in self.blocks(y, first, stops[-1]):
            reached = bisect.bisect_right(stops, span.first + span.count, lo=done)
            if reached > done:
                outputs.add(block.packed([stop - span.first - 1 for stop in stops[done:reached]]))
                done = reached
            if watch is not None:
                watch(span, block.state)
        return outputs.result()

    def blocks(self, y: Tensor, first: int, last: int) -> Iterator[tuple[Span, Block]]:
        t = self.times(np.array(first))
        state = self.problem.start(t, y)
        bound: dict[float, Advance] = {}
        for span in self.schedule.spans(first, last, self.stepper.length):
            if span.h not in bound:
                if len(bound) == _CACHED_STEP_SIZES:
                    bound.clear()
                coefficients = self.problem.coefficients(span.h, t, state.q)
                bound[span.h] = self.stepper.bind(self.problem, coefficients)
            block = bound[span.h](state, self.noise(span), self.node_times(span), span.count)
            state = block.state
            yield span, block

    def times(self, steps: np.ndarray) -> Time:
        if not self.problem.field.is_driven:
            return None
        return self.time_like.new_tensor(self.schedule.time_at(steps))

    def node_times(self, span: Span) -> Time:
        if not self.problem.field.is_driven:
            return None
        steps = np.arange(span.first, span.first + span.count)
        return self.times(steps[:, None] + self.problem.scheme.nodes)


class _Outputs:
    """Fills one buffer, so that the result is not held twice, until gradients forbid that."""

    def __init__(self, y: Tensor, count: int) -> None:
        self.buffer = y.new_empty(
            0 if y.requires_grad and torch.is_grad_enabled() else count, *y.shape
        )
        self.filled = 0
        self.tracked: list[Tensor] = []

    def add(self, states: Tensor) -> None:
        if self.tracked or (states.requires_grad and torch.is_grad_enabled()):
            self.tracked.append(states)
        else:
            self.buffer[self.filled : self.filled + len(states)] = states
            self.filled += len(states)

    def result(self) -> Tensor:
        return (
            torch.cat([self.buffer[: self.filled], *self.tracked]) if self.tracked else self.buffer
        )


def _select(values: Tensor | list[Tensor], indices: Sequence[int]) -> Tensor:
    if isinstance(values, list):
        return torch.stack([values[index] for index in indices])
    if indices[-1] - indices[0] + 1 == len(indices):
        return values[indices[0] : indices[-1] + 1]
    return values[indices]
