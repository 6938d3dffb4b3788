"""The kernel's one function: for each vector of paths that it can claim, the whole time loop."""

from typing import NamedTuple

import numpy as np

from ..graph import Pace
from ..program import Section
from .instructions import Instructions
from .memory import Memory
from .plan import Plan
from .stages import StageWriter
from .target import Target
from .text import Text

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
