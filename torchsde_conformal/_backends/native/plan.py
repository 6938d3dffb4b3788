"""In which order the live nodes are computed, which loops fuse, and what needs a slot in memory."""

import collections
from dataclasses import dataclass, field

import numpy as np
import torch

from .graph import SHARED, Access, Group, Pace, Tiled
from .instructions import LIBRARY
from .program import Program, Section

_COSTS = {
    "div": 6,
    "sqrt": 8,
    "rem": 80,
    "load": 6,
    "store": 6,
    "store sum": 6,
    **dict.fromkeys(LIBRARY, 40),
}


@dataclass
class Stage:
    """A loop over groups of one size, and then single nodes."""

    size: int = 0
    looped: list["Live"] = field(default_factory=list)
    single: list["Live"] = field(default_factory=list)


@dataclass
class Live:
    """The nodes of a group that reach an effect."""

    group: Group
    nodes: np.ndarray
    args: tuple[np.ndarray, ...]
    section: Section
    stage: int = -1
    targets: np.ndarray | None = None  # of a scattered sum: the node that each term is added to

    @property
    def is_folded(self) -> bool:
        """Whether it is a reduction with loops of its own."""
        return self.group.is_reduction and self.targets is None

    @property
    def detail(self) -> object:
        detail, rows = self.group.detail, self.nodes - self.group.first
        return (
            detail._replace(offsets=detail.offsets[rows])
            if isinstance(detail, Access | Tiled)
            else detail
        )


class Plan:
    def __init__(self, program: Program) -> None:
        self.program, size = program, program.graph.size
        self.lives = _live_groups(program)
        self.owners = np.full(size, -1)
        for index, live in enumerate(self.lives):
            self.owners[live.nodes] = index
        for live in self.lives:
            self._scatter_if_sparse(live)
        self.stages: list[Stage] = []
        self.sections = {section: self._staged(section) for section in Section}
        self.slots, self.arenas = np.full(size, -1), collections.Counter[torch.dtype]()
        self._allocate()

    @property
    def operations(self) -> int:
        """Roughly, the vector instructions that one step runs."""
        return sum(
            (x.args[0].size if x.group.is_reduction else len(x.nodes))
            * _COSTS.get(x.group.op, 1)
            // (self.program.tile if x.section == Section.TILE else 1)
            for x in self.lives
            if Section.START < x.section < Section.END
        )

    def owner(self, node: int) -> Live:
        return self.lives[self.owners[node]]

    def fused_source(self, user: Live, nodes: np.ndarray) -> Live | None:
        """The group that gives `nodes` one by one, in the same round of `user`'s loop."""
        if user.is_folded or user.group.op == "apart":
            return None
        if nodes.flat[0] >= SHARED or len(nodes) == 1:
            return None
        source = self.owner(nodes[0])
        is_plain = not source.group.is_reduction and source.group.op != "variable"
        return source if is_plain and np.array_equal(source.nodes, nodes) else None

    def _scatter_if_sparse(self, live: Live) -> None:
        """Rows of terms that are filled up with zeros, as forces between pairs are, become a loop
        over the terms. That skips the zeros, and fuses with the loop that makes the terms.
        """
        if not live.group.is_reduction or live.group.op != "add" or len(live.args) > 1:
            return
        (terms,) = live.args
        if terms.flat[0] >= SHARED:
            return
        zeros = [
            x.nodes[0] for x in self._sources(terms) if x.group.op == "constant" and not x.detail
        ]
        rows, columns = (~np.isin(terms, zeros)).nonzero()
        if zeros and len(rows) > len(live.nodes) > 1:
            order = terms[rows, columns].argsort(kind="stable")
            live.args, live.targets = (terms[rows, columns][order],), live.nodes[rows[order]]

    def _sources(self, nodes: np.ndarray) -> list[Live]:
        if nodes.flat[0] >= SHARED:
            return []
        owners = self.owners[nodes].ravel()
        return [self.lives[k] for k in (owners if len(owners) == 1 else np.unique(owners))]

    def _staged(self, section: Section) -> list[Stage]:
        first, latest = len(self.stages), dict[int, int]()
        self.stages.append(Stage())
        for live in self.lives:
            if live.section != section or live.group.op == "variable":
                continue
            # A single node follows the loop of its stage, so a loop that reads it comes later.
            after = [
                source.stage + (self.fused_source(live, nodes) is None)
                for nodes in live.args
                for source in self._sources(nodes)
            ]
            size = len(live.nodes if live.targets is None else live.targets)
            if size == 1 and not live.group.is_reduction:
                live.stage = len(self.stages) - 1
                live.stage = min(max([first, *(stage - 1 for stage in after)]), live.stage)
                self.stages[live.stage].single.append(live)
                continue
            live.stage = latest.get(size, -1)
            if live.is_folded or live.stage < max([first, *after]):
                live.stage = len(self.stages)
                self.stages.append(Stage(size))
                if not live.is_folded:
                    latest[size] = live.stage
            self.stages[live.stage].looped.append(live)
        return self.stages[first:]

    def _allocate(self) -> None:
        last_use: dict[int, int] = {}
        for live in self.lives:
            for nodes in live.args:
                fused = self.fused_source(live, nodes)
                if fused is not None and fused.stage == live.stage:
                    continue
                is_one = bool((nodes == nodes.flat[0]).all())
                for source in self._sources(nodes):
                    if not is_one or len(source.nodes) > 1 or source.group.is_reduction:
                        key = source.group.first
                        last_use[key] = max(last_use.get(key, 0), live.stage)
        for live in self.lives:
            if live.group.op == "variable":
                self._place(live, None)

        free = collections.defaultdict[tuple[torch.dtype, int], list[int]](list)
        ending = collections.defaultdict[int, list[Live]](list)
        for index, stage in enumerate(self.stages):
            for live in (x for x in (*stage.looped, *stage.single) if x.group.first in last_use):
                # What the first section computes must last through all steps.
                is_brief = live.section != Section.START and len(live.nodes) > 1
                spare = free[live.group.dtype, len(live.nodes)]
                self._place(live, spare.pop() if is_brief and spare else None)
                if is_brief:
                    ending[last_use[live.group.first]].append(live)
            for live in ending[index]:
                free[live.group.dtype, len(live.nodes)].append(self.slots[live.nodes[0]])

    def _place(self, live: Live, first: int | None) -> None:
        if first is None:
            first = self.arenas[live.group.dtype]
            self.arenas[live.group.dtype] += len(live.nodes)
        self.slots[live.nodes] = first + np.arange(len(live.nodes))


def _live_groups(program: Program) -> list[Live]:
    graph, never = program.graph, len(Section)
    moves = _moving_nodes(program)
    needed = np.full(graph.size, never)  # the first section that needs each node
    lives = []
    for group in reversed(graph.groups):
        own = needed[group.first : group.first + group.size]
        if group.first in program.effects or group.op == "variable":
            rows, section = np.arange(group.size), program.effects.get(group.first, Section.START)
        elif (first_need := own.min()) < never:
            rows = (own < never).nonzero()[0]
            section = Section(first_need) if moves[group.first] else Section.START
        else:
            continue
        args = group.args if len(rows) == group.size else tuple(x[rows] for x in group.args)
        for nodes in (x for x in args if x.flat[0] < SHARED):
            demand = Section.STEP if section == Section.CARRY else section
            needed[nodes] = np.minimum(needed[nodes], demand)
        lives.append(Live(group, group.first + rows, args, section))
    return lives[::-1]


def _moving_nodes(program: Program) -> np.ndarray:
    """Those that may differ between steps. The others are computed once."""
    graph = program.graph
    moves, is_paced = np.zeros(graph.size, dtype=bool), [x.pace != Pace.FIXED for x in graph.ports]
    for group in graph.groups:
        moves[group.first : group.first + group.size] = (
            group.op in ("variable", "step", "tiled")
            or (group.op == "load" and is_paced[group.detail.port])
            or any(
                is_paced[x.flat[0] // SHARED - 1] if x.flat[0] >= SHARED else moves[x].any()
                for x in group.args
            )
        )
    return moves
