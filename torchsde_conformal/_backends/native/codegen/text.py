"""The text of one LLVM function. llvmlite's own builder would take longer than LLVM does."""

import contextlib
import itertools
from collections.abc import Iterator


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
