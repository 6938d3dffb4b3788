"""What kinds of term a traced function is made of, for any values of its arguments.

It follows the operations of the native kernel's graph. Where in doubt, it finds more kinds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backends.compiled.trace import Trace, View
from .._backends.native.graph import SHARED, Graph, Group, Port
from .._backends.native.lowering import Fixed, Lowering
from .._backends.native.program import Program
from .._model.layout import Layout

# The kinds, as bits. A number with none is zero.
CONSTANT, TIME, POSITION, INTEGRAL = 1, 2, 4, 8
LINEAR = 16  # a velocity, times what never changes
NONLINEAR = 32  # anything else with a velocity in it
_VELOCITY = LINEAR | NONLINEAR
_SUMS = {"add", "sub", "neg", "copy", "apart"}
_NONE = np.iinfo(np.int64).max


class Terms(NamedTuple):
    """One entry for each number."""

    kinds: np.ndarray
    # The range of the velocities in it. With none, `lowest` exceeds `highest`.
    lowest: np.ndarray
    highest: np.ndarray

    def at(self, index: np.ndarray | Sequence[int]) -> "Terms":
        return Terms(*(x[np.asarray(index, dtype=np.int64)] for x in self))

    def are_within(self, kinds: int) -> bool:
        return not (self.kinds & ~kinds).any()

    def are_elementwise(self) -> bool:
        """Whether number `k` holds no velocity but number `k`."""
        own = np.arange(len(self.kinds))
        return bool(((self.lowest >= own) & (self.highest <= own)).all())


def terms_of(
    trace: Trace, t: View, y: View, results: Sequence[View], layout: Layout
) -> tuple[list[Terms], Fixed]:
    """Of each column of the `results`, and the values of indices that this relies on."""
    program = Program(y.shape[0], y.dtype)
    graph, lowering = program.graph, Lowering(program.graph, trace)
    state = program.load(Port(("state", 0), y.dtype), y.shape, axis=0)
    time = program.variable(program.shared(Port(("input", 0), t.dtype), ()))
    lowering.provide(y, state)
    lowering.provide(t, time)
    lowering.run(trace.calls, lowering.storages, results)
    outputs = [lowering.read(view).along(state.path).nodes[0] for view in results]

    # The last entry stands for all that the model holds.
    terms = Terms(*(np.full(graph.size + 1, x) for x in (CONSTANT, _NONE, -1)))
    columns = state.nodes[0]
    positions, velocities, integrals = (
        columns[list(x)] for x in (layout.positions, layout.momenta, layout.integrals)
    )
    for nodes, kind in (time.nodes, TIME), (positions, POSITION), (integrals, INTEGRAL):
        terms.kinds[nodes] = kind
    terms.kinds[velocities] = LINEAR
    terms.lowest[velocities] = terms.highest[velocities] = np.arange(len(velocities))
    _follow(graph, terms)
    return [_read(terms, nodes) for nodes in outputs], lowering.fixed


def _follow(graph: Graph, terms: Terms) -> None:
    for group in graph.groups:
        if group.op == "constant" and group.detail == 0:
            terms.kinds[group.first] = 0
        elif group.args:
            found = _of_operation(group, [_read(terms, nodes) for nodes in group.args])
            for whole, part in zip(terms, found, strict=True):
                whole[group.first : group.first + group.size] = part


def _read(terms: Terms, nodes: np.ndarray) -> Terms:
    return terms.at(np.where(nodes >= SHARED, -1, nodes))


def _of_operation(group: Group, args: list[Terms]) -> Terms:
    if not group.is_reduction:
        return _combined(group.op, args)
    rows = args[0] if len(args) == 1 else _combined("mul", args)
    folded = np.bitwise_or.reduce(rows.kinds, -1), rows.lowest.min(-1), rows.highest.max(-1)
    return _combined("add" if group.op == "add" else "any other", [Terms(*folded)])


def _combined(op: str, args: list[Terms]) -> Terms:
    kinds, lowest, highest = zip(*args, strict=True)
    union = np.bitwise_or.reduce(kinds)
    found = union | CONSTANT | NONLINEAR * (union & _VELOCITY != 0)
    if op in _SUMS:
        found = union
    elif op in ("mul", "div"):
        for scaled, factor in (kinds, kinds[::-1])[: 1 + (op == "mul")]:
            found = np.where(factor == CONSTANT, scaled, found)
        if op == "mul":
            found = np.where((kinds[0] == 0) | (kinds[1] == 0), 0, found)
    has_velocity = found & _VELOCITY != 0
    return Terms(
        found,
        np.where(has_velocity, np.minimum.reduce(lowest), _NONE),
        np.where(has_velocity, np.maximum.reduce(highest), -1),
    )
