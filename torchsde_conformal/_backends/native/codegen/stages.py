"""The instructions of a plan's stages."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ..graph import SHARED, Access
from .memory import Loops, Memory, even_steps
from .plan import Live, Plan, Stage

# This many sums run side by side, so that they share their loads and none waits for another.
_SUMS_AT_ONCE = 4
_SHORTEST_INNER_LOOP = 8
_NEUTRAL = {"add": 0, "mul": 1, "or": False, "and": True, "max": -math.inf, "min": math.inf}
_OUTSIDE: Loops = ("0", "0")


class StageWriter:
    def __init__(self, plan: Plan, memory: Memory) -> None:
        self.plan, self.memory, self.instructions = plan, memory, memory.instructions
        self.text, self.step, self.step_in_tile = memory.text, "", ""
        self._computed: dict[int, str] = {}
        self._read: dict[int, str] = {}

    def write(self, stages: Sequence[Stage]) -> None:
        self._read = {}  # a variable may have changed, or the last section been skipped
        for stage in stages:
            if stage.looped and stage.looped[0].is_folded:
                self._reduction(stage.looped[0])
            elif stage.looped:
                self._loop(stage)
            for live in stage.single:
                args = [self._single(int(nodes[0])) for nodes in live.args]
                value = self._node(live, args, lambda x: self.memory.index(x[None], _OUTSIDE))
                self._computed[int(live.nodes[0])] = value

    def _loop(self, stage: Stage) -> None:
        fused = {id(x): self._fused(live, x) for live in stage.looped for x in live.args}
        fetched = [x for live in stage.looped for x in live.args if fused[id(x)] is None]
        inner = _best_period([self._places(x) for x in fetched], stage.size)
        values: dict[Any, str] = {}
        for live in (x for x in stage.looped if x.targets is not None):
            with self.text.loop(len(live.nodes)) as i:
                slot = self.memory.index(self.plan.slots[live.nodes][:, None], (i, "0"))
                self.memory.write_slot(live.group.dtype, slot, "zeroinitializer")
        # What the inner loop does not change is read outside it.
        self._fetch_all(values, [x.reshape(-1, inner) for x in fetched], _OUTSIDE, level=0)
        with self.text.loop(stage.size // inner) as i:
            self._fetch_all(values, [x.reshape(-1, inner) for x in fetched], (i, "0"), level=1)
            with self.text.loop(inner) as j:
                for live in stage.looped:
                    args = [
                        values[source.group.first]
                        if (source := fused[id(x)])
                        else self._fetch(values, x.reshape(-1, inner), (i, j))
                        for x in live.args
                    ]
                    values[live.group.first] = self._node(
                        live, args, lambda x: self.memory.index(x.reshape(-1, inner), (i, j))
                    )

    def _reduction(self, live: Live) -> None:
        whole = len(live.nodes) // _SUMS_AT_ONCE * _SUMS_AT_ONCE
        rest = [slice(k, k + 1) for k in range(whole, len(live.nodes))]
        for tile in ([slice(k, whole, _SUMS_AT_ONCE) for k in range(_SUMS_AT_ONCE) if whole], rest):
            if tile:
                self._reduce_rows(live, tile)

    def _reduce_rows(self, live: Live, tile: list[slice]) -> None:
        op, dtype, apply = live.group.op, live.group.dtype, self.instructions.apply
        kind, values, neutral = self.instructions.vector(dtype), dict[Any, str](), _NEUTRAL[op]
        if not dtype.is_floating_point:
            neutral = neutral > 0 if dtype == torch.bool else int(np.clip(neutral, -(2**62), 2**62))
        self._fetch_all(values, [x[rows] for x in live.args for rows in tile], _OUTSIDE, level=0)
        with self.text.loop(len(live.nodes[tile[0]])) as i:
            totals = [
                self.text.local(kind, self.instructions.constant(neutral, dtype)) for _ in tile
            ]
            with self.text.loop(live.args[0].shape[1]) as j:
                for rows, total in zip(tile, totals, strict=True):
                    term, *other = (self._fetch(values, x[rows], (i, j)) for x in live.args)
                    term = apply("mul", dtype, [term, *other], dtype) if other else term
                    before = self.text.value(f"load {kind}, ptr {total}")
                    self.text.do(
                        f"store {kind} {apply(op, dtype, (before, term), dtype)}, ptr {total}"
                    )
            for rows, total in zip(tile, totals, strict=True):
                slot = self.memory.index(self.plan.slots[live.nodes[rows]][:, None], (i, "0"))
                self.memory.write_slot(dtype, slot, self.text.value(f"load {kind}, ptr {total}"))

    def _node(self, live: Live, args: list[str], index: Callable[[np.ndarray], str]) -> str:
        """`index` picks this round's entry from an array that has one for each node."""
        op, dtype, memory = live.group.op, live.group.dtype, self.memory
        detail: Any = live.detail
        if live.targets is not None:
            op, detail = "accumulate", live.targets
        if op in ("assign", "accumulate"):
            slot = index(self.plan.slots[detail])
            if op == "accumulate":
                terms = memory.read_slot(dtype, slot), args[0]
                args = [self.instructions.apply("add", dtype, terms, dtype)]
            memory.write_slot(dtype, slot, args[0])
            return ""
        if op in ("store", "store sum"):
            write = memory.write if op == "store" else memory.write_sum
            write(detail, index(detail.offsets), args[0])
            return ""
        if op == "constant":
            value = self.instructions.constant(detail, dtype)
        elif op == "step":
            value = self.instructions.broadcast(self.step, "i64")
        elif op == "tiled":
            ahead = self.text.value(f"mul nsw i64 {self.step_in_tile}, {detail.stride}")
            slot = self.text.value(f"add nsw i64 {index(self.plan.slots[detail.offsets])}, {ahead}")
            value = memory.read_slot(dtype, slot)
        elif isinstance(detail, Access):
            value = memory.read(detail, index(detail.offsets))
        else:
            value = self.instructions.apply(op, dtype, args, self._dtype(live.args[-1].flat[0]))
        if self.plan.slots[live.nodes[0]] >= 0:
            memory.write_slot(dtype, index(self.plan.slots[live.nodes]), value)
        return value

    def _single(self, node: int) -> str:
        if node in self._computed:
            return self._computed[node]
        if node not in self._read:
            self._read[node] = self._read_at(np.array([[node]]), _OUTSIDE)
        return self._read[node]

    def _fetch_all(
        self, values: dict[Any, str], args: list[np.ndarray], loops: Loops, level: int
    ) -> None:
        for nodes in args:
            if level == 0 and (nodes == nodes[0, 0]).all():
                values[nodes.tobytes()] = self._single(int(nodes[0, 0]))
            elif level == 1 and nodes.tobytes() not in values and (nodes == nodes[:, :1]).all():
                values[nodes.tobytes()] = self._read_at(nodes[:, :1], loops)

    def _fetch(self, values: dict[Any, str], nodes: np.ndarray, loops: Loops) -> str:
        if nodes.tobytes() not in values:
            values[nodes.tobytes()] = self._read_at(nodes, loops)
        return values[nodes.tobytes()]

    def _read_at(self, nodes: np.ndarray, loops: Loops) -> str:
        first, place = int(nodes[0, 0]), self.memory.index(self._places(nodes), loops)
        if first >= SHARED:
            return self.memory.read_shared(first // SHARED - 1, place)
        return self.memory.read_slot(self._dtype(first), place)

    def _places(self, nodes: np.ndarray) -> np.ndarray:
        return nodes % SHARED if nodes.flat[0] >= SHARED else self.plan.slots[nodes]

    def _fused(self, live: Live, nodes: np.ndarray) -> Live | None:
        source = self.plan.fused_source(live, nodes)
        return source if source is not None and source.stage == live.stage else None

    def _dtype(self, node: int) -> torch.dtype:
        if node >= SHARED:
            return self.memory.ports[node // SHARED - 1].held_as
        return self.plan.owner(node).group.dtype


def _best_period(places: list[np.ndarray], size: int) -> int:
    """The length of an inner loop that leaves the fewest arguments to tables."""
    gaps = (np.diff(x) for x in places)
    periods = {int((x != x[0]).argmax()) + 1 for x in gaps}
    candidates = [size, *(x for x in periods if x >= _SHORTEST_INNER_LOOP and size % x == 0)]
    return min(candidates, key=lambda n: sum(even_steps(x.reshape(-1, n)) is None for x in places))
