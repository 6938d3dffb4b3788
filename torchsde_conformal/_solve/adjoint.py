"""The exact gradient of a run, from checkpoints and replayed noise.

The forward pass keeps one state in every √N steps. The backward pass rebuilds the graph of one
such segment at a time.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.utils._pytree import tree_flatten, tree_unflatten

from .._model.field import graph_nodes
from .._model.modes import solver_modes
from .compiled import CompiledStepper
from .health import run_watched
from .loop import Loop
from .program import tensors_of
from .recording import Recording, record, record_field
from .replay import add_gradients, refuse_second_derivatives, replay_gradients


def solve_with_checkpoints(
    loop: Loop, y0: Tensor, stops: list[int], chosen: Sequence[Tensor] | None, *, progress: bool
) -> Tensor:
    """`chosen` limits which of the tensors that the user's function holds get a gradient."""
    recording = _record(loop, y0)
    _check_replayable(loop, recording)
    length = loop.stepper.length if isinstance(loop.stepper, CompiledStepper) else 1
    length *= math.ceil(math.sqrt(stops[-1]) / length)
    boundaries = [*range(0, stops[-1], length), stops[-1]]
    kept = sorted({*stops, *boundaries})
    with torch.no_grad():
        held = dict.fromkeys(recording.held)
        first_pass = _collecting(loop, held) if recording.reads_values else loop
        states = run_watched(first_pass, y0.detach(), kept, progress=progress)
        checkpoints = states[[bisect.bisect_left(kept, step) for step in boundaries[:-1]]]
        if len(kept) > len(stops):
            states = states[[bisect.bisect_left(kept, step) for step in stops]]

    run = _Run(loop, recording.operations, stops, boundaries)
    coefficients = tensors_of(loop.problem.equation)
    inputs = [only_if_chosen(x, chosen) for x in held]
    return _Adjoint.apply(run, [states, checkpoints, list(held)], y0, *coefficients, *inputs)


def only_if_chosen(x: Tensor, chosen: Sequence[Tensor] | None) -> Tensor:
    """`x`, detached unless it is one of `chosen` or was computed from one."""
    if chosen is None or not x.requires_grad:
        return x
    nodes = {get_gradient_edge(candidate).node for candidate in chosen}
    return x.detach() if nodes.isdisjoint(graph_nodes(get_gradient_edge(x).node)) else x


@dataclass(frozen=True)
class _Run:
    loop: Loop
    operations: tuple[Any, ...]
    stops: list[int]
    boundaries: list[int]


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: _Run, results: list[Any], y0: Tensor, *inputs: Tensor) -> Tensor:
        ys, checkpoints, ctx.held = results
        ctx.run = run
        # Saving the inputs makes autograd refuse the backward pass if they change in place.
        ctx.save_for_backward(checkpoints, *inputs)
        return ys

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives("sdeint_adjoint")
        run, (checkpoints, *inputs) = ctx.run, ctx.saved_tensors
        needed = (True, *ctx.needs_input_grad[3:])
        totals: list[Tensor | None] = [None] * len(inputs)
        adjoint: Any = torch.zeros_like(cotangents[0])
        with solver_modes(cotangents.device):
            loop, held = _as_held_now(run, ctx.held, checkpoints[0])
            segments = zip(checkpoints, itertools.pairwise(run.boundaries), strict=True)
            for y, (first, last) in reversed(list(segments)):
                inside = slice(*(bisect.bisect_right(run.stops, step) for step in (first, last)))
                replay = _Segment(loop, held, first, sorted({*run.stops[inside], last}))
                weights = cotangents[inside]
                adjoint, *gradients = replay_gradients(
                    replay, [y, *inputs], needed, held, [_pad(weights, replay.stops), adjoint]
                )
                totals = list(map(add_gradients, totals, gradients))
        return None, None, adjoint + cotangents[0], *totals


@dataclass(frozen=True)
class _Segment:
    """A part of the run, as a function of its first state, the equation and the held tensors."""

    loop: Loop
    held: Sequence[Tensor]
    first: int
    stops: list[int]

    def __call__(self, leaves: list[Tensor]) -> tuple[Tensor, Tensor]:
        problem, supply = self.loop.problem, iter(leaves)
        y = next(supply)
        parts, structure = tree_flatten(problem.equation)
        equation = tree_unflatten(
            [next(supply) if isinstance(x, Tensor) else x for x in parts], structure
        )
        field = replace(problem.field, stand_ins=dict(zip(self.held, supply, strict=True)))
        loop = replace(self.loop, problem=replace(problem, equation=equation, field=field))
        ys = loop.run(y, self.first, self.stops)
        return ys, ys[-1]


def _pad(weights: Tensor, stops: list[int]) -> Tensor:
    """A segment's end has no cotangent of its own unless it is an output time."""
    return torch.nn.functional.pad(weights, (0, 0, 0, 0, 0, len(stops) - len(weights)))


def _record(loop: Loop, y: Tensor) -> Recording:
    q = y.detach().chunk(2, dim=1)[0].contiguous()
    return record_field(loop.problem.field, loop.times(np.array(0)), q)


def _check_replayable(loop: Loop, recording: Recording) -> None:
    if recording.is_random:
        raise ValueError(
            f"sdeint_adjoint must replay the `{loop.problem.field.name}`, but it draws random "
            "numbers. Switch dropout off with .eval(), or use torchsde.sdeint."
        )
    noise = loop.noise(next(loop.schedule.spans(0, 1, 1)))
    if any(x is not None and x.requires_grad for x in noise):
        raise ValueError(
            "sdeint_adjoint gives no gradient for `bm`, but its increments require one. Detach "
            "them, or use torchsde.sdeint."
        )


def _collecting(loop: Loop, held: dict[Tensor, None]) -> Loop:
    """A function that branches on values may reach more tensors later, so watch every call."""
    field = loop.problem.field

    def function(*args: Tensor) -> Tensor:
        value, recording = record(field.function, *args)
        held.update(dict.fromkeys(x for x in recording.held if x.requires_grad))
        return value

    return replace(loop, problem=replace(loop.problem, field=replace(field, function=function)))


def _as_held_now(run: _Run, held: list[Tensor], y0: Tensor) -> tuple[Loop, list[Tensor]]:
    """The function's variables may have been rebound since the forward pass."""
    loop, now = run.loop, _record(run.loop, y0)
    if now.operations != run.operations:
        raise RuntimeError(
            f"The `{loop.problem.field.name}` changed between sdeint_adjoint and its backward "
            "pass, so the run cannot be replayed. Call backward before you change it."
        )
    if isinstance(loop.stepper, CompiledStepper):
        loop = replace(loop, stepper=CompiledStepper(loop.stepper.program, now.held, y0))
    return loop, [*now.held, *held[len(now.held) :]]
