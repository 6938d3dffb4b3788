"""A Python loop over the steps."""

import itertools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..._containers import mapped, tensors_of
from ..._noise.increments import BLOCK_ELEMENTS
from ..._steppers.base import Inputs, State, Stepper
from ..interface import Block, Observer

_LONGEST_BLOCK = 32


class Eager:
    name = "eager"

    def __init__(self, stepper: Stepper, y: Tensor, observer: Observer | None) -> None:
        self.stepper, self.observer, (channels, intervals, _) = stepper, observer, stepper.noise
        width = max(y.shape[1] // 2, len(channels.used or range(channels.count)))
        elements = max(1, len(y) * width * intervals)
        self.length = min(max(1, BLOCK_ELEMENTS // elements), _LONGEST_BLOCK)

    def advance(self, state: State, block: Block) -> tuple[State, Tensor]:
        stepper, (_, parts, needs_area) = self.stepper, self.stepper.noise
        W, H = block.noise.realise(block.count * parts, needs_area)
        areas = itertools.repeat(None) if H is None else H.split(parts)
        steps = zip(_by_step(block.inputs), W.split(parts), areas, strict=False)
        keep, kept = set(block.keep.tolist()), []
        for number, arguments in enumerate(steps, start=1):
            state = stepper.step(state, *arguments)
            if number in keep:
                kept.append(stepper.output(state))
        if not kept:
            return state, W[:0]
        outputs = torch.stack(kept)
        return state, outputs if self.observer is None else self.observer(outputs)


def _by_step(inputs: Inputs) -> Iterable[Any]:
    if all(len(x) == 1 for x in tensors_of(inputs)):
        return itertools.repeat(mapped(lambda x: x[0], inputs))
    if isinstance(inputs, Tensor):
        return inputs.unbind()  # whose backward pass is far cheaper than that of an index a step
    parts = zip(*map(_by_step, inputs), strict=False)
    return (tuple.__new__(type(inputs), each) for each in parts)
