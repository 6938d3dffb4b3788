"""Operations on the numbers of one path.

A node is an integer, so a tensor is a NumPy array of nodes and moving data costs nothing. An
operation on a few nodes is split into single ones, each made only once. One on many stays a group,
which becomes a loop.
"""

import bisect
import enum
import functools
from typing import Any, NamedTuple

import numpy as np
import torch

from ..interface import Unsupported

# A number in memory that all paths share is the node `(port + 1) * SHARED + offset`.
SHARED = 2**40
COUPLED = "the model couples the paths of the batch"

_UNROLLED, _UNROLLED_TERMS, _UNROLLED_REDUCTION = 8, 4, 48
_REORDERED_FROM = 256
_MOST_NODES = 2**24
_COMMUTING = {"add", "mul", "and", "or", "xor"}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1}


class Pace(enum.Enum):
    """How a port's address moves during the loop."""

    FIXED = enum.auto()
    EACH_STEP = enum.auto()
    EACH_OUTPUT = enum.auto()
    TAPE = enum.auto()  # at each step too, but it holds whole vectors


class Port(NamedTuple):
    """Memory that the caller provides."""

    name: tuple[str, int]
    dtype: torch.dtype
    pace: Pace = Pace.FIXED

    @property
    def held_as(self) -> torch.dtype:
        return held_as(self.dtype)


def held_as(dtype: torch.dtype) -> torch.dtype:
    """Inside a kernel all integers have 64 bits."""
    if dtype in (torch.float32, torch.float64, torch.bool):
        return dtype
    if dtype in (torch.int32, torch.int64):
        return torch.int64
    raise Unsupported(f"the native kernel has no {dtype}")


class Access(NamedTuple):
    """Where a group reads or writes memory: at `offsets + path * stride` of a port."""

    port: int
    stride: int
    offsets: np.ndarray


class Tiled(NamedTuple):
    """The variables that a group reads at a tile's first step, and how far on at each next."""

    offsets: np.ndarray
    stride: int


class Group(NamedTuple):
    """The nodes from `first` on. Each argument has one node for each, or a row in a reduction."""

    op: str
    dtype: torch.dtype
    first: int
    size: int
    args: tuple[np.ndarray, ...] = ()
    detail: Any = (
        None  # a constant's value, an `Access`, a `Tiled`, or the variables that are assigned
    )

    @property
    def is_reduction(self) -> bool:
        return bool(self.args) and self.args[0].ndim == 2


class Graph:
    def __init__(self) -> None:
        self.groups: list[Group] = []
        self.ports: list[Port] = []
        self.size = 0
        self._firsts: list[int] = []
        self._known: dict[Any, int] = {}

    def group_of(self, node: int) -> Group:
        return self.groups[bisect.bisect_right(self._firsts, node) - 1]

    def value_of(self, node: int) -> Any:
        """Of a constant, else `None`."""
        group = None if node >= SHARED else self.group_of(node)
        return group.detail if group is not None and group.op == "constant" else None

    def constant(self, value: float, dtype: torch.dtype) -> int:
        kind = float if dtype.is_floating_point else bool if dtype == torch.bool else int
        return self._once(("constant", dtype, repr(kind(value))), 1, (), kind(value))

    def new(
        self, op: str, dtype: torch.dtype, size: int, *args: np.ndarray, detail: Any = None
    ) -> np.ndarray:
        """Nodes that are never merged with others, such as variables and writes."""
        if self.size + size > _MOST_NODES:
            raise Unsupported("the model is too large for a native kernel")
        if size > 1:
            args = tuple(map(self._of_one_kind, args))
        self.groups.append(Group(op, dtype, self.size, size, args, detail))
        self._firsts.append(self.size)
        self.size += size
        return np.arange(self.size - size, self.size)

    def port(self, port: Port) -> int:
        if port not in self.ports:
            self.ports.append(port)
        return self.ports.index(port)

    def load(self, access: Access) -> np.ndarray:
        """Numbers that differ between paths."""
        port, stride, offsets = access
        dtype = self.ports[port].held_as

        def part(offsets: np.ndarray) -> np.ndarray:
            key = "load", dtype, port, stride, offsets.tobytes()
            first = self._once(key, len(offsets), (), Access(port, stride, offsets))
            return first + np.arange(len(offsets))

        return np.concatenate([part(offsets[rows]) for rows in pieces(len(offsets))])

    def apply(self, op: str, dtype: torch.dtype, *args: np.ndarray) -> np.ndarray:
        """Elementwise, on arrays that broadcast."""
        shape = np.broadcast_shapes(*(x.shape for x in args))
        distinct = _without_repeats([np.broadcast_to(x, shape) for x in args], len(shape))
        flat = [x.reshape(-1) for x in distinct]
        parts = [self._applied(op, dtype, [x[rows] for x in flat]) for rows in pieces(len(flat[0]))]
        return np.broadcast_to(np.concatenate(parts).reshape(distinct[0].shape), shape)

    def reduce(self, op: str, dtype: torch.dtype, *args: np.ndarray) -> np.ndarray:
        """Along the last axis. With two arguments, the terms are their products."""
        shape = np.broadcast_shapes(*(x.shape for x in args))
        distinct = _without_repeats([np.broadcast_to(x, shape) for x in args], len(shape) - 1)
        if distinct[0].size > _MOST_NODES:
            raise Unsupported("the model is too large for a native kernel")
        if shape[-1] <= _UNROLLED_TERMS or distinct[0].size <= _UNROLLED_REDUCTION:
            columns = ([x[..., k] for x in distinct] for k in range(shape[-1]))
            terms = (x[0] if len(x) == 1 else self.apply("mul", dtype, *x) for x in columns)
            nodes = functools.reduce(functools.partial(self.apply, op, dtype), terms)
        else:
            rows = tuple(self._of_one_kind(x.reshape(-1, shape[-1])) for x in distinct)
            key = op, dtype, rows[0].shape, *(x.tobytes() for x in rows)
            nodes = self._once(key, len(rows[0]), rows) + np.arange(len(rows[0]))
        return np.broadcast_to(nodes.reshape(distinct[0].shape[:-1]), shape[:-1])

    def in_order(self, nodes: np.ndarray) -> np.ndarray:
        """The same values, computed anew if they are a large sum or product in another order.

        Their loop can then fuse with the one that reads them. The gradient of a matrix of weights
        is such a sum, which would otherwise be stored and transposed at every step.
        """
        if len(nodes) < _REORDERED_FROM or nodes[0] >= SHARED:
            return nodes
        group = self.group_of(nodes[0])
        rows = nodes - group.first
        if group.op not in ("add", "mul") or group.is_reduction or (np.diff(rows) == 1).all():
            return nodes
        if not np.array_equal(np.sort(rows), np.arange(group.size)):
            return nodes
        return self._applied(group.op, group.dtype, [x[rows] for x in group.args])

    def per_path(self, rows: np.ndarray) -> np.ndarray:
        """The nodes that take the value of row `b` in path `b`.

        Only the state shows which axis runs along the paths. So what does not depend on the state
        is first built for all paths, and rebuilt here for one when it meets the state.
        """
        nodes, differs = rows[0].copy(), (rows != rows[0]).any(0)
        owners = np.where(rows[0] >= SHARED, -(rows[0] // SHARED), 0)
        if differs.any():
            owners += (rows[0] < SHARED) * np.searchsorted(self._firsts, rows[0], side="right")
        for owner in np.unique(owners[differs]).tolist():
            columns = differs & (owners == owner)
            rebuild = self._loaded_per_path if owner < 0 else self._computed_per_path
            nodes[columns] = rebuild(rows[:, columns])
        return nodes

    def _loaded_per_path(self, rows: np.ndarray) -> np.ndarray:
        port, stride = int(rows[0, 0] // SHARED - 1), int(rows[1, 0] - rows[0, 0])
        if (np.diff(rows, axis=0) != stride).any() or (rows // SHARED != port + 1).any():
            raise Unsupported(COUPLED)
        return self.load(Access(port, stride, rows[0] % SHARED))

    def _computed_per_path(self, rows: np.ndarray) -> np.ndarray:
        lead = self.group_of(rows[0, 0])
        is_whole = ((rows >= lead.first) & (rows < lead.first + lead.size)).all()
        groups = [lead] if is_whole else [self.group_of(min(row[0], self.size)) for row in rows]
        parts = list(zip(groups, [rows] if is_whole else rows[:, None], strict=True))
        if not lead.args or any(
            (x.op, x.dtype) != (lead.op, lead.dtype) or (part - x.first >= x.size).any()
            for x, part in parts
        ):
            raise Unsupported(COUPLED)
        args = []
        for index in range(len(lead.args)):
            whole = np.concatenate([x.args[index][part - x.first] for x, part in parts])
            args.append(self.per_path(whole.reshape(len(rows), -1)).reshape(whole.shape[1:]))
        return (self.reduce if lead.is_reduction else self.apply)(lead.op, lead.dtype, *args)

    def _applied(self, op: str, dtype: torch.dtype, args: list[np.ndarray]) -> np.ndarray:
        if not len(args[0]):
            return args[0]
        if op in _COMMUTING and self._uniform_value(args[0]) is not None:
            args = args[::-1]
        if op in _NEUTRAL and self._uniform_value(args[1]) == _NEUTRAL[op]:
            return args[0]
        if op == "select" and (condition := self._uniform_value(args[0])) is not None:
            return args[1 if condition else 2]
        args = list(map(self.in_order, args))
        key = op, dtype, *(x.tobytes() for x in args)
        return self._once(key, len(args[0]), tuple(args)) + np.arange(len(args[0]))

    def _uniform_value(self, nodes: np.ndarray) -> Any:
        return self.value_of(nodes[0]) if len(nodes) == 1 or (nodes == nodes[0]).all() else None

    def _once(self, key: Any, size: int, args: tuple[np.ndarray, ...], detail: Any = None) -> int:
        if key not in self._known:
            self._known[key] = int(self.new(key[0], key[1], size, *args, detail=detail)[0])
        return self._known[key]

    def _of_one_kind(self, nodes: np.ndarray) -> np.ndarray:
        """A loop reads an argument from one port or from the lanes, so a mixture is copied."""
        ports = nodes // SHARED
        if (ports == ports.flat[0]).all():
            return nodes
        nodes = nodes.copy()
        for port in np.unique(ports[ports > 0]).tolist():
            shared, places = np.unique(nodes[ports == port], return_inverse=True)
            nodes[ports == port] = self.apply("copy", self.ports[port - 1].held_as, shared)[places]
        return nodes


def pieces(size: int) -> list[slice]:
    """How `size` nodes are divided into groups."""
    return [slice(k, k + 1) for k in range(size)] if 0 < size <= _UNROLLED else [slice(size)]


def _without_repeats(arrays: list[np.ndarray], axes: int) -> list[np.ndarray]:
    for axis in range(axes):
        firsts = [x[(slice(None),) * axis + (slice(1),)] for x in arrays]
        if arrays[0].shape[axis] > 1 and all(
            x.strides[axis] == 0 or (x == first).all()
            for x, first in zip(arrays, firsts, strict=True)
        ):
            arrays = firsts
    return arrays
