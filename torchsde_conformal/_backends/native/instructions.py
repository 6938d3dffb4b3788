"""The target processor, and each operation of the graph as LLVM instructions on vectors."""

import contextlib
import ctypes
import functools
import itertools
import platform
import struct
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512dq" in features else 32 if "+avx2" in features else 16

    def vector_function(self, name: str, dtype: torch.dtype) -> tuple[str, int, int] | None:
        """The symbol, address and lanes of the SLEEF routine that torch exports, if it does."""
        # These overflow in SLEEF far sooner than their results do, and torch avoids them too.
        if name in ("asinh", "acosh") or self.vector_bytes == 16:
            return None
        if (library := _torch_library()) is None:
            return None
        lanes, extension = self.vector_bytes // dtype.itemsize, self.vector_bytes == 64
        stem = f"Sleef_{name}{'d' if dtype == torch.float64 else 'f'}{lanes}"
        # The last two digits give the error in tenths of a unit in the last place.
        rough = ["u35"] if name in ("sin", "cos", "log") else []
        for accuracy in (*rough, "u10", "u15", "u05"):
            symbol = f"{stem}_{accuracy}{'avx512f' if extension else 'avx2'}"
            if (function := getattr(library, symbol, None)) is not None:
                return symbol, ctypes.cast(function, ctypes.c_void_p).value or 0, lanes
        return None


@functools.cache
def llvm() -> Any:
    """Imported at the first use, so that programs which compile nothing do not wait for it."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _host() -> Target:
    try:
        features = llvm().get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    return Target(llvm().get_process_triple(), llvm().get_host_cpu_name(), features)


def current_target() -> Target:
    return _host()


@functools.cache
def _torch_library() -> ctypes.CDLL | None:
    # Elsewhere vectors are passed in other ways, or the routines are not exported.
    if sys.platform != "linux" or platform.machine() != "x86_64":
        return None
    try:
        return ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"))
    except OSError:
        return None


class Text:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.locals: list[str] = []
        self.declarations: dict[str, str] = {}
        self._numbers = itertools.count()

    def value(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def declare(self, name: str, declaration: str) -> None:
        self.declarations.setdefault(name, declaration)

    def local(self, kind: str, start: str) -> str:
        """The address of a variable, which LLVM will keep in a register."""
        name = f"%v{next(self._numbers)}"
        self.locals.append(f"{name} = alloca {kind}")
        self.do(f"store {kind} {start}, ptr {name}")
        return name

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def enter(self, label: str) -> None:
        self.lines += [f"br label %{label}", f"{label}:"]

    @contextlib.contextmanager
    def loop(self, count: int | str) -> Iterator[str]:
        """Over `count` indices, which must be at least one."""
        if count == 1:
            yield "0"
            return
        counter, body, after = self.local("i64", "0"), self.label(), self.label()
        self.enter(body)
        yield (index := self.value(f"load i64, ptr {counter}"))
        self.do(
            f"store i64 {(following := self.value(f'add nuw nsw i64 {index}, 1'))}, ptr {counter}"
        )
        goes_on = self.value(f"icmp slt i64 {following}, {count}")
        self.lines += [f"br i1 {goes_on}, label %{body}, label %{after}", f"{after}:"]

    @contextlib.contextmanager
    def only_if(self, condition: str) -> Iterator[None]:
        body, after = self.label(), self.label()
        self.lines += [f"br i1 {condition}, label %{body}, label %{after}", f"{body}:"]
        yield
        self.enter(after)

    def module(self, header: str) -> str:
        function = [f"define {header} {{", *self.locals, *self.lines, "ret void", "}"]
        return "\n".join([*self.declarations.values(), *function])


LIBRARY = (
    *("expm1", "exp2", "log", "log1p", "log2", "log10", "pow", "hypot", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "asinh", "acosh", "atanh"),
)
TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "i64",
    torch.int32: "i32",
    torch.bool: "i1",
}
# For floats, integers and booleans. `contract` allows fused multiply-adds, and nothing else.
_BINARY = {
    "add": ("fadd contract", "add", "or"),
    "sub": ("fsub contract", "sub", "xor"),
    "mul": ("fmul contract", "mul", "and"),
    "div": ("fdiv", "sdiv", ""),
    "rem": ("frem", "srem", ""),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shl": ("", "shl", ""),
    "lshr": ("", "lshr", ""),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_INTRINSICS = {
    **{name: name for name in ("sqrt", "floor", "ceil", "trunc", "copysign")},
    "abs": "fabs",
    "round": "rint",
}


class Instructions:
    def __init__(self, text: Text, lanes: int, target: Target) -> None:
        self.text, self.lanes, self.target = text, lanes, target
        self.symbols: dict[str, int] = {}

    def vector(self, dtype: torch.dtype) -> str:
        return f"<{self.lanes} x {TYPES[dtype]}>"

    def constant(self, value: float, dtype: torch.dtype) -> str:
        if dtype.is_floating_point:
            rounded = torch.tensor(value, dtype=dtype, device="cpu").item()
            literal = "0x" + struct.pack(">d", rounded).hex()
        else:
            literal = str(value).lower()
        return f"splat ({TYPES[dtype]} {literal})"

    def broadcast(self, scalar: str, element: str) -> str:
        kind, emit = f"<{self.lanes} x {element}>", self.text.value
        first = emit(f"insertelement {kind} poison, {element} {scalar}, i64 0")
        return emit(
            f"shufflevector {kind} {first}, {kind} poison, <{self.lanes} x i32> zeroinitializer"
        )

    def apply(self, op: str, dtype: torch.dtype, args: Sequence[str], given: torch.dtype) -> str:
        """`given` is the dtype of the last argument."""
        emit, kind, result = self.text.value, self.vector(given), self.vector(dtype)
        if op in ("div", "rem") and not given.is_floating_point:
            return self._integer_division(op, *args)
        if op in _BINARY:
            family = 0 if given.is_floating_point else 2 if given == torch.bool else 1
            return emit(f"{_BINARY[op][family]} {kind} {args[0]}, {args[1]}")
        if op in _INTRINSICS:
            return self.call(
                f"llvm.{_INTRINSICS[op]}.v{self.lanes}f{8 * dtype.itemsize}", kind, args
            )
        if op in LIBRARY:
            return self.call(self._library_function(op, dtype), kind, args)
        match op:
            case "copy" | "apart":
                return args[0]
            case "neg":
                return emit(f"fneg {kind} {args[0]}")
            case "select":
                mask = f"{self.vector(torch.bool)} {args[0]}"
                return emit(f"select {mask}, {kind} {args[1]}, {kind} {args[2]}")
            case "max" | "min":
                return self._extreme(op, dtype, *args)
            case "bits":
                return emit(f"bitcast {kind} {args[0]} to {result}")
        return self.cast(args[0], given, dtype)

    def cast(self, x: str, given: torch.dtype, dtype: torch.dtype) -> str:
        if given == dtype:
            return x
        if given.is_floating_point and dtype.is_floating_point:
            how = "fpext" if dtype == torch.float64 else "fptrunc"
        elif dtype.is_floating_point:
            how = "uitofp" if given == torch.bool else "sitofp"
        elif given.is_floating_point:
            how = "fptosi"
        else:
            how = "zext" if given == torch.bool else "sext" if dtype == torch.int64 else "trunc"
        result = self.text.value(f"{how} {self.vector(given)} {x} to {self.vector(dtype)}")
        # LLVM may assume anything about the conversion of a NaN, unless it is frozen.
        return (
            self.text.value(f"freeze {self.vector(dtype)} {result}") if how == "fptosi" else result
        )

    def call(self, name: str, kind: str, args: Sequence[str]) -> str:
        self.text.declare(name, f"declare {kind} @{name}({', '.join([kind] * len(args))})")
        return self.text.value(f"call {kind} @{name}({', '.join(f'{kind} {x}' for x in args)})")

    def _extreme(self, op: str, dtype: torch.dtype, x: str, y: str) -> str:
        """As in torch, a NaN on either side wins."""
        is_chosen = self.apply("lt", torch.bool, (y, x) if op == "max" else (x, y), dtype)
        if dtype.is_floating_point:
            is_nan = self.apply("ne", torch.bool, (x, x), dtype)
            is_chosen = self.apply("or", torch.bool, (is_chosen, is_nan), torch.bool)
        return self.apply("select", dtype, (is_chosen, x, y), dtype)

    def _integer_division(self, op: str, x: str, y: str) -> str:
        """Division by 0, or of the lowest integer by -1, would end the process."""
        long, emit = torch.int64, self.text.value
        kind, one = self.vector(long), self.constant(1, long)
        is_safe = emit(f"icmp ugt {kind} {emit(f'add {kind} {y}, {one}')}, {one}")
        divisor = self.apply("select", long, (is_safe, y, one), long)
        if op == "rem":
            return emit(f"srem {kind} {x}, {divisor}")
        by_unit = emit(f"mul {kind} {x}, {y}")
        return self.apply(
            "select", long, (is_safe, emit(f"sdiv {kind} {x}, {divisor}"), by_unit), long
        )

    def _library_function(self, op: str, dtype: torch.dtype) -> str:
        """It calls SLEEF on parts of the vector, or else the C library on each lane."""
        name, element, kind = f"lanes_{op}_{TYPES[dtype]}", TYPES[dtype], self.vector(dtype)
        if name in self.text.declarations:
            return name
        symbol, part, width = op + "f" * (dtype == torch.float32), element, 1
        found = self.target.vector_function(op, dtype)
        if found is not None and self.lanes % found[2] == 0:
            symbol, self.symbols[found[0]], width = found
            part = f"<{width} x {element}>"
        names = "xy"[: 1 + (op in ("pow", "hypot", "atan2"))]
        lines = [f"define internal {kind} @{name}({', '.join(f'{kind} %{x}' for x in names)}) {{"]
        for x in (*names, "result"):
            lines.append(f"%{x}.at = alloca {kind}")
        lines += [f"store {kind} %{x}, ptr %{x}.at" for x in names]
        for k in range(self.lanes // width):
            for x in (*names, "result"):
                lines.append(f"%{x}.at{k} = getelementptr {part}, ptr %{x}.at, i64 {k}")
            lines += [f"%{x}{k} = load {part}, ptr %{x}.at{k}" for x in names]
            lines.append(
                f"%r{k} = call {part} @{symbol}({', '.join(f'{part} %{x}{k}' for x in names)})"
            )
            lines.append(f"store {part} %r{k}, ptr %result.at{k}")
        lines += [f"%result = load {kind}, ptr %result.at", f"ret {kind} %result", "}"]
        self.text.declare(
            symbol,
            f"declare {part} @{symbol}({', '.join([part] * len(names))}) memory(none) nounwind",
        )
        self.text.declare(name, "\n".join(lines))
        return name
