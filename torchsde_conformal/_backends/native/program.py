"""A time loop for one path: what it reads, carries from step to step, and writes."""

import collections
import enum
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from .array import Array, PathAxis, constant
from .graph import EACH_STEP, SHARED, Access, Graph, Pace, Port, Tiled, pieces

FLAGS = Port(("flags", 0), torch.bool)
_TAPES = torch.float32, torch.float64, torch.int64, torch.bool


class Section(enum.IntEnum):
    """In the order in which they run.

    `TILE` works ahead for several steps. `BEFORE` and `AFTER` run only at steps with an output.
    """

    START = 0
    TILE = 1
    BEFORE = 2
    STEP = 3
    AFTER = 4
    CARRY = 5
    END = 6


class Program:
    def __init__(self, batch: int, dtype: torch.dtype, *, is_reversed: bool = False) -> None:
        self.graph, self.batch, self.dtype = Graph(batch), batch, dtype
        self.is_reversed = is_reversed
        self.effects: dict[int, Section] = {}  # by the first node of each group that has one
        self.tile = 1  # the steps between runs of that section
        self.taped = collections.Counter[Port]()  # numbers for each path and step

    def step_number(self) -> Array:
        node = self.graph.new("step", torch.int64, 1, level=EACH_STEP)
        return Array(self.graph, node.reshape(()), torch.int64)

    def shared(self, port: Port, shape: Sequence[int]) -> Array:
        """A contiguous tensor that all paths read."""
        nodes = SHARED * (self.graph.port(port) + 1) + np.arange(math.prod(shape))
        return Array(self.graph, nodes.reshape(shape), port.held_as)

    def load(self, port: Port, shape: Sequence[int], axis: int) -> Array:
        """A contiguous tensor with the paths along `axis`."""
        own = [1 if k == axis else length for k, length in enumerate(shape)]
        path = PathAxis(axis - len(shape), 1, self.batch) if self.batch > 1 else None
        nodes = self.graph.load(self._access(port, own, path))
        return Array(self.graph, nodes.reshape(own), port.held_as, path)

    def store(self, port: Port, value: Array, section: Section) -> None:
        """Into a contiguous tensor.

        A value without a path axis is summed over the lanes, into one row for each vector of paths.
        """
        access, nodes = self._access(port, value.nodes.shape, value.path), value.nodes.reshape(-1)
        for rows in pieces(len(nodes)):
            part = access._replace(offsets=access.offsets[rows])
            op = "store sum" if value.path is None and self.batch > 1 else "store"
            self._effect(op, value.dtype, section, nodes[rows], detail=part)

    def variable(self, start: Array) -> Array:
        nodes = self.graph.variables(start.dtype, start.nodes.size)
        variable = replace(start, nodes=nodes.reshape(start.nodes.shape))
        self.assign(variable, start, Section.START)
        return variable

    def assign(self, variable: Array, value: Array, section: Section, op: str = "assign") -> None:
        nodes = np.broadcast_to(value.along(variable.path).nodes, variable.nodes.shape)
        firsts = self.graph.assign(op, variable.nodes.reshape(-1), nodes.reshape(-1), None)
        self.effects |= dict.fromkeys(firsts, section)

    def flag_failures(self) -> None:
        """Write to the port "flags" whether each path has failed a check at any step."""
        if self.graph.failures:
            flag = self.variable(constant(self.graph, False, torch.bool))
            for node in dict.fromkeys(self.graph.failures):  # one by one, as some may be in loops
                self.assign(flag, replace(flag, nodes=np.array(node)), Section.STEP, "accumulate")
            access = Access(self.graph.port(FLAGS), 1, np.arange(1))
            self._effect("store", torch.bool, Section.END, flag.nodes.reshape(1), detail=access)

    def tiled(self, value: Array) -> Array:
        """This step's entry of `value`, which has one for each step of a tile on its first axis."""
        nodes = self.graph.new("variable", value.dtype, value.nodes.size, level=EACH_STEP)
        self._effect("assign", value.dtype, Section.TILE, value.nodes.reshape(-1), detail=nodes)
        size, first = value.nodes[0].size, nodes[: value.nodes[0].size]
        entries = [
            self.graph.new(
                "tiled",
                value.dtype,
                len(first[rows]),
                detail=Tiled(first[rows], size),
                level=EACH_STEP,
            )
            for rows in pieces(size)
        ]
        return replace(value, nodes=np.concatenate(entries).reshape(value.nodes.shape[1:]))

    def zeros_like(self, value: Array) -> Array:
        """A variable that starts at zero."""
        zeros = np.broadcast_to(value.like(0).nodes, value.nodes.shape)
        return self.variable(replace(value, nodes=zeros))

    def total(self, value: Array) -> Array:
        """The sum of `value` over the steps."""
        total = self.zeros_like(value)
        self.assign(total, value, Section.STEP, "accumulate")
        return total

    def tape(self, value: Array) -> None:
        """Keep `value` at each step, for `from_tape` in another program."""
        access, nodes = self._on_tape(value.nodes.size, value.dtype), value.nodes.reshape(-1)
        for rows in pieces(len(nodes)):
            part = access._replace(offsets=access.offsets[rows])
            self._effect("store", value.dtype, Section.STEP, nodes[rows], detail=part)

    def from_tape(self, shape: Sequence[int], dtype: torch.dtype, axis: int) -> Array:
        own = [1 if k == axis else length for k, length in enumerate(shape)]
        path = PathAxis(axis - len(shape), 1, self.batch) if self.batch > 1 else None
        nodes = self.graph.load(self._on_tape(math.prod(own), dtype))
        return Array(self.graph, nodes.reshape(own), dtype, path)

    def _on_tape(self, size: int, dtype: torch.dtype) -> Access:
        port = Port(("tape", _TAPES.index(dtype)), dtype, Pace.TAPE)
        self.taped[port] += size
        return Access(self.graph.port(port), 0, self.taped[port] - size + np.arange(size))

    def _access(self, port: Port, shape: Sequence[int], path: PathAxis | None) -> Access:
        size = math.prod(shape)
        stride = size if path is None else path.inner * math.prod(shape[path.axis :][1:])
        high, low = np.divmod(np.arange(size), max(stride, 1))
        return Access(self.graph.port(port), stride, high * stride * self.batch + low)

    def _effect(
        self, op: str, dtype: torch.dtype, section: Section, nodes: np.ndarray, detail: object
    ) -> None:
        if len(nodes):
            self.effects[int(self.graph.new(op, dtype, len(nodes), nodes, detail=detail)[0])] = (
                section
            )
