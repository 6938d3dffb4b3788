"""The LLVM text of a plan: one function, which runs the time loop for each vector of paths."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .graph import SHARED, Access, Pace, Port
from .instructions import TYPES, Instructions, Target, Text
from .plan import Live, Plan, Stage
from .program import Section

Loops = tuple[str, str]  # the outer and the inner index


class Memory:
    """Every index is fixed when the code is made, and comes from a view of a real tensor."""

    def __init__(self, instructions: Instructions, ports: Sequence[Port]) -> None:
        self.instructions, self.text, self.ports = instructions, instructions.text, ports
        self.pointers: dict[Any, str] = {}  # by port number, and by dtype for the slots
        self.paths: list[str] = []  # the path in each lane
        self.vector = self.is_real = (
            ""  # the number of these paths, and the lanes that are not spare
        )
        self.tables: list[np.ndarray] = []
        self._table_starts: dict[bytes, int] = {}

    def index(self, values: np.ndarray, loops: Loops) -> str:
        """`values[outer, inner]`: by arithmetic if they are evenly spaced, else from a table."""
        emit, first = self.text.value, int(values[0, 0])
        if (steps := even_steps(values)) is None:
            table = (values - first).astype(np.int64)
            start = self._table_starts.setdefault(table.tobytes(), sum(map(len, self.tables)))
            if start == sum(map(len, self.tables)):
                self.tables.append(table.reshape(-1))
            place = self.index(start + np.arange(values.size).reshape(values.shape), loops)
            entry = emit(f"load i64, ptr {emit(f'getelementptr i64, ptr %tables, i64 {place}')}")
            return emit(f"add nsw i64 {entry}, {first}")
        total = str(first)
        for step, counter in zip(steps, loops, strict=True):
            if step:
                total = emit(f"add nsw i64 {emit(f'mul nsw i64 {counter}, {step}')}, {total}")
        return total

    def read_slot(self, dtype: torch.dtype, slot: str) -> str:
        kind = f"<{self.instructions.lanes} x {_stored(dtype)}>"
        address = self.text.value(f"getelementptr {kind}, ptr {self.pointers[dtype]}, i64 {slot}")
        return self._widened(self.text.value(f"load {kind}, ptr {address}, align 4"), dtype, dtype)

    def write_slot(self, dtype: torch.dtype, slot: str, value: str) -> None:
        kind = f"<{self.instructions.lanes} x {_stored(dtype)}>"
        address = self.text.value(f"getelementptr {kind}, ptr {self.pointers[dtype]}, i64 {slot}")
        self.text.do(f"store {kind} {self._narrowed(value, dtype)}, ptr {address}, align 4")

    def read_shared(self, port: int, offset: str) -> str:
        own, emit = self.ports[port], self.text.value
        element = _stored(own.dtype)
        address = emit(f"getelementptr {element}, ptr {self.pointers[port]}, i64 {offset}")
        vector = self.instructions.broadcast(emit(f"load {element}, ptr {address}"), element)
        return self._widened(vector, own.dtype, own.held_as)

    def read(self, access: Access, offset: str) -> str:
        own, lanes = self.ports[access.port], self.instructions.lanes
        kind = f"<{lanes} x {_stored(own.dtype)}>"
        if own.pace == Pace.TAPE:
            return self.text.value(f"load {kind}, ptr {self._on_tape(access, offset)}, align 4")
        vector = "poison"
        for lane, address in enumerate(self._addresses(access, offset)):
            entry = self.text.value(f"load {_stored(own.dtype)}, ptr {address}")
            vector = self.text.value(
                f"insertelement {kind} {vector}, {_stored(own.dtype)} {entry}, i64 {lane}"
            )
        return self._widened(vector, own.dtype, own.held_as)

    def write(self, access: Access, offset: str, value: str) -> None:
        """Spare lanes repeat the last path, and so write what it writes."""
        own = self.ports[access.port]
        kind = self.instructions.vector(own.dtype)
        if own.pace == Pace.TAPE:
            self.text.do(f"store {kind} {value}, ptr {self._on_tape(access, offset)}, align 4")
            return
        for lane, address in enumerate(self._addresses(access, offset)):
            entry = self.text.value(f"extractelement {kind} {value}, i64 {lane}")
            self.text.do(f"store {TYPES[own.dtype]} {entry}, ptr {address}")

    def write_sum(self, access: Access, offset: str, value: str) -> None:
        dtype, emit, instructions = (
            self.ports[access.port].dtype,
            self.text.value,
            self.instructions,
        )
        kind, element = instructions.vector(dtype), TYPES[dtype]
        terms = instructions.apply("select", dtype, (self.is_real, value, "zeroinitializer"), dtype)
        name = f"llvm.vector.reduce.fadd.v{instructions.lanes}f{8 * dtype.itemsize}"
        self.text.declare(name, f"declare {element} @{name}({element}, {kind})")
        total = emit(f"call reassoc {element} @{name}({element} -0.0, {kind} {terms})")
        place = emit(f"add i64 {emit(f'mul i64 {self.vector}, {access.stride}')}, {offset}")
        address = emit(f"getelementptr {element}, ptr {self.pointers[access.port]}, i64 {place}")
        self.text.do(f"store {element} {total}, ptr {address}")

    def _on_tape(self, access: Access, offset: str) -> str:
        kind = self.instructions.vector(self.ports[access.port].dtype)
        return self.text.value(
            f"getelementptr {kind}, ptr {self.pointers[access.port]}, i64 {offset}"
        )

    def _addresses(self, access: Access, offset: str) -> list[str]:
        emit, element = self.text.value, _stored(self.ports[access.port].dtype)
        start = emit(f"getelementptr {element}, ptr {self.pointers[access.port]}, i64 {offset}")
        places = (emit(f"mul nsw i64 {path}, {access.stride}") for path in self.paths)
        return [emit(f"getelementptr {element}, ptr {start}, i64 {place}") for place in places]

    def _widened(self, vector: str, stored: torch.dtype, dtype: torch.dtype) -> str:
        if stored != torch.bool:
            return self.instructions.cast(vector, stored, dtype)
        return self.text.value(
            f"icmp ne <{self.instructions.lanes} x i8> {vector}, zeroinitializer"
        )

    def _narrowed(self, vector: str, dtype: torch.dtype) -> str:
        if dtype != torch.bool:
            return vector
        lanes = self.instructions.lanes
        return self.text.value(f"sext <{lanes} x i1> {vector} to <{lanes} x i8>")


def even_steps(values: np.ndarray) -> tuple[int, int] | None:
    """How `values` grow along their two axes, if evenly."""
    outer, inner = (int(x[min(1, len(x) - 1)] - x[0]) for x in (values[:, 0], values[0]))
    rows, columns = np.arange(len(values))[:, None], np.arange(values.shape[1])
    return (
        (outer, inner) if (values == values[0, 0] + outer * rows + inner * columns).all() else None
    )


def _stored(dtype: torch.dtype) -> str:
    return "i8" if dtype == torch.bool else TYPES[dtype]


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


# `claimed` counts the vectors of paths that any thread has begun. `ports` has three integers for
# each: its address, and the bytes from one step and from one vector to the next. `rows` has each
# step's row among the outputs, or -1.
_HEADER = (
    "void @run(ptr noalias %claimed, ptr noalias %ports, ptr noalias %rows, ptr noalias %tables, "
    "ptr noalias %scratch, i64 %batch, i64 %count)"
)
ALIGNMENT = 64


class Source(NamedTuple):
    text: str
    symbols: dict[str, int]
    tables: np.ndarray
    scratch_bytes: int


def source_of(plan: Plan, lanes: int, target: Target) -> Source:
    text, ports = Text(), plan.program.graph.ports
    emit, memory = text.value, Memory(Instructions(text, lanes, target), ports)
    writer, scratch_bytes = StageWriter(plan, memory), 0
    for dtype, slots in plan.arenas.items():
        memory.pointers[dtype] = emit(f"getelementptr i8, ptr %scratch, i64 {scratch_bytes}")
        scratch_bytes += -(-slots * lanes * dtype.itemsize // ALIGNMENT) * ALIGNMENT

    def entry(port: int, index: int, kind: str = "i64") -> str:
        return emit(
            f"load {kind}, ptr {emit(f'getelementptr i64, ptr %ports, i64 {3 * port + index}')}"
        )

    def advance(paces: tuple[Pace, ...], times: str, index: int, starts: dict[int, str]) -> None:
        for number in (k for k, port in enumerate(ports) if port.pace in paces):
            distance = emit(f"mul i64 {times}, {entry(number, index)}")
            memory.pointers[number] = emit(
                f"getelementptr i8, ptr {starts[number]}, i64 {distance}"
            )

    def write(section: Section, only_if: str | None = None) -> None:
        stages = plan.sections[section]
        if only_if is None:
            writer.write(stages)
        elif len(stages) > 1 or stages[0].single:
            with text.only_if(only_if):
                advance((Pace.EACH_OUTPUT,), row, 1, starts)
                writer.write(stages)

    text.enter(claim := text.label())
    vector = emit("atomicrmw add ptr %claimed, i64 1 monotonic")
    first = emit(f"mul i64 {vector}, {lanes}")
    with text.only_if(emit(f"icmp slt i64 {first}, %batch")):
        last = emit("sub i64 %batch, 1")
        paths = (emit(f"add i64 {first}, {lane}") for lane in range(lanes))
        memory.paths = [memory.instructions.call("llvm.smin.i64", "i64", (x, last)) for x in paths]
        numbers = f"<{', '.join(f'i64 {lane}' for lane in range(lanes))}>"
        left = memory.instructions.broadcast(emit(f"sub i64 %batch, {first}"), "i64")
        memory.vector, memory.is_real = vector, emit(f"icmp slt <{lanes} x i64> {numbers}, {left}")
        memory.pointers |= {number: entry(number, 0, "ptr") for number in range(len(ports))}
        advance((Pace.TAPE,), vector, 2, dict(memory.pointers))
        starts = dict(memory.pointers)
        write(Section.START)
        with text.loop("%count") as step:
            if plan.program.is_reversed:
                step = emit(f"sub i64 {emit('sub i64 %count, 1')}, {step}")
            writer.step, writer.step_in_tile = step, emit(f"urem i64 {step}, {plan.program.tile}")
            advance((Pace.EACH_STEP, Pace.TAPE), step, 1, starts)
            row = emit(f"load i32, ptr {emit(f'getelementptr i32, ptr %rows, i64 {step}')}")
            row = emit(f"sext i32 {row} to i64")
            has_output = emit(f"icmp sge i64 {row}, 0")
            write(Section.TILE, emit(f"icmp eq i64 {writer.step_in_tile}, 0"))
            write(Section.BEFORE, has_output)
            write(Section.STEP)
            write(Section.AFTER, has_output)
            write(Section.CARRY)
        write(Section.END)
        text.lines += [f"br label %{claim}", f"{text.label()}:"]
    tables = np.concatenate([np.zeros(0, dtype=np.int64), *memory.tables])
    return Source(text.module(_HEADER), memory.instructions.symbols, tables, scratch_bytes)
