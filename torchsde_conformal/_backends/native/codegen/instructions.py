"""Each operation of the graph as LLVM instructions on vectors."""

import struct
from collections.abc import Sequence

import torch

from .target import Target
from .text import Text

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
