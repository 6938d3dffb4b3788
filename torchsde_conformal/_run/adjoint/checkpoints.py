"""The exact gradient of a run, from checkpoints and replayed noise.

The forward pass keeps one state in every √N steps. The backward pass rebuilds the graph of one
such segment at a time.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from ..._backends.recording import record
from ..._backends.replay import add_gradients, refuse_second_derivatives
from ..._model.graphs import graph_nodes
from ..._model.modes import solver_modes
from ..._trees import tensors_of
from ..run import Run


def solve_with_checkpoints(
    run: Run, y0: Tensor, stops: list[int], chosen: Sequence[Tensor] | None
) -> Tensor:
    """`chosen` limits which tensors get a gradient, beside `y0`."""
    length = math.ceil(math.sqrt(stops[-1]))
    boundaries = [*range(0, stops[-1], length), stops[-1]]
    kept = sorted({*stops, *boundaries})
    with torch.no_grad():
        states, recording = record(lambda y: run.solve(y, 0, kept)[0], y0.detach())
        checkpoints = states[[bisect.bisect_left(kept, step) for step in boundaries[:-1]]]
        states = states[[bisect.bisect_left(kept, step) for step in stops]]
    given = tensors_of(tuple(run.model.coefficients.given.values()))
    held = [x for x in dict.fromkeys([*given, *recording.held]) if _is_chosen(x, chosen)]
    return _Adjoint.apply((run, stops, boundaries), [states, checkpoints, held], y0, *held)


def _is_chosen(x: Tensor, chosen: Sequence[Tensor] | None) -> bool:
    if chosen is None or not x.requires_grad:
        return x.requires_grad
    nodes = {get_gradient_edge(candidate).node for candidate in chosen}
    return not nodes.isdisjoint(graph_nodes(get_gradient_edge(x).node))


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Any, results: list[Any], y0: Tensor, *held: Tensor) -> Tensor:
        ys, checkpoints, ctx.held = results
        ctx.plan = plan
        # Saving the inputs makes autograd refuse the backward pass if they change in place.
        ctx.save_for_backward(checkpoints, *held)
        return ys

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives("sdeint_adjoint")
        (run, stops, boundaries), checkpoints = ctx.plan, ctx.saved_tensors[0]
        totals: list[Tensor | None] = [None] * len(ctx.held)
        adjoint = torch.zeros_like(cotangents[0])
        segments = zip(checkpoints, itertools.pairwise(boundaries), strict=True)
        with solver_modes(cotangents.device), torch.enable_grad():
            for start, (first, last) in reversed(list(segments)):
                inside = slice(*(bisect.bisect_right(stops, step) for step in (first, last)))
                y = start.detach().requires_grad_()
                ys = run.replay(y, first, sorted({*stops[inside], last}))
                weights = cotangents[inside]
                loss = (ys[: len(weights)] * weights).sum() + (ys[-1] * adjoint).sum()
                adjoint, *found = torch.autograd.grad(
                    loss, [y, *ctx.held], retain_graph=True, allow_unused=True
                )
                totals = list(map(add_gradients, totals, found))
        return None, None, adjoint + cotangents[0], *totals
