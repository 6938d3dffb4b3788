"""Reading and writing the caller's ports and the kernel's own slots, from inside two loops."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..graph import Access, Pace, Port
from .instructions import TYPES, Instructions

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
