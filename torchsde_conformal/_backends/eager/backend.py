"""A Python loop over the steps."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._containers import mapped, tensors_of
from ..._noise.increments import BLOCK_ELEMENTS
from ..._schemes.integrator import Integrator, Weights
from ..._schemes.scheme import State
from ..interface import Block, Observer

_LONGEST_BLOCK = 32


class Eager:
    name = "eager"

    def __init__(self, integrator: Integrator, batch: int, observer: Observer | None) -> None:
        self.integrator, self.observer, model = integrator, observer, integrator.model
        width = max(model.layout.dimension, len(model.channels.used or range(model.channels.count)))
        elements = max(1, batch * width * integrator.scheme.noise_intervals)
        self.length = min(max(1, BLOCK_ELEMENTS // elements), _LONGEST_BLOCK)

    def advance(self, state: State, block: Block) -> tuple[State, Tensor]:
        integrator, parts = self.integrator, self.integrator.scheme.noise_intervals
        W, H = block.noise.realise(block.count * parts, integrator.scheme.needs_area)
        inputs: Iterator[Any] = zip(
            range(1, block.count + 1),
            weights_by_step(block.weights),
            itertools.repeat(None) if block.times is None else block.times.unbind(),
            _in_groups(W, parts),
            itertools.repeat(None) if H is None else _in_groups(H, parts),
            strict=False,
        )
        keep, kept = set(block.keep.tolist()), []
        for number, *arguments in inputs:
            state = integrator.step(state, *arguments)
            if number in keep:
                kept.append(integrator.output(state))
        if not kept:
            return state, state.q[:0]
        outputs = torch.stack(kept) if len(kept) > 1 else kept[0][None]
        return state, outputs if self.observer is None else self.observer(outputs)


def _in_groups(noise: Tensor, parts: int) -> tuple[Tensor, ...]:
    return (
        (noise,)
        if noise.shape[0] == parts
        else noise.reshape(len(noise) // parts, parts, *noise.shape[1:]).unbind()
    )


def weights_by_step(weights: Weights) -> Iterator[Weights]:
    if weights.of_every_step is not None:
        yield from itertools.repeat(weights.of_every_step)
    # One unbind has a far cheaper backward pass than an index for each step.
    supply = {x: itertools.cycle(x.unbind()) for x in tensors_of(weights)}
    while True:
        current = {x: next(values) for x, values in supply.items()}
        yield mapped(current.__getitem__, weights)
