"""What a back end is given, and what it gives."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .._noise.increments import Cells, Increments
from .._steppers.base import Inputs, State, Stepper
from .._tracing import Unsupported as Unsupported


class Block(NamedTuple):
    """The inputs of consecutive steps."""

    count: int  # type: ignore[assignment]
    inputs: Inputs  # each tensor's first axis has length `count`, or 1 if the steps share it
    noise: Cells | Increments
    keep: np.ndarray  # the steps, counted from 1, after which the output is wanted


class Observer(Protocol):
    """Turns states into what a study keeps of them."""

    def at(self, y: Tensor) -> Tensor:
        """From `(batch, width)` to `(batch, k)`, for a kernel to trace."""

    def __call__(self, ys: Tensor) -> Tensor:
        """From `(times, batch, width)` to `(times, batch, k)`."""


class Task(NamedTuple):
    """Steps whose inputs all have one form."""

    stepper: Stepper
    observer: Observer | None
    state: State  # before the first
    step_at: Callable[[float], Block]  # one of them by its place from 0 to 1, on the same noise
    stepwise: tuple[bool, ...]  # for each tensor of the inputs, whether it differs between steps
    check: bool


class Backend(Protocol):
    name: str
    length: int  # the most steps that one call should take

    def advance(self, state: State, block: Block) -> tuple[State, Tensor]:
        """The last state, and the outputs that `block` keeps. With none, they may be anything."""
