"""The nodes in a tensor's memory. With these, views and changes in place need no rules."""

import math
from dataclasses import replace

import numpy as np
import torch

from ...compiled.trace import View
from ...interface import Unsupported
from ..array import Array, Path
from ..graph import COUPLED, SHARED, Graph, Port, held_as


class SharedStorage:
    """Memory of the caller's, which the kernel reads as it is."""

    def __init__(self, graph: Graph, port: Port) -> None:
        self.graph, self.port = graph, port

    def read(self, view: View) -> Array:
        _check_dtype(view, self.port.dtype)
        first = SHARED * (self.graph.port(self.port) + 1)
        return Array(self.graph, _positions(view, first), self.port.held_as)


class FilledStorage:
    def __init__(self, value: Array) -> None:
        self.value = value

    def read(self, view: View) -> Array:
        return replace(self.value, nodes=np.broadcast_to(self.value.nodes, view.shape))


class Storage:
    """Position `(high * batch + path) * stride + low` holds the node `high * stride + low`."""

    def __init__(self, graph: Graph, view: View, value: Array) -> None:
        """Start with `value` in `view`, which covers all of the storage."""
        self.graph, self.dtype, self.is_summed = graph, view.dtype, False
        self.stride, self.batch = 1, 1
        if value.path is not None:
            self.stride = view.strides[value.path.axis] * value.path.inner
            self.batch = value.path.batch
        ends = ((length - 1) * step for length, step in zip(view.shape, view.strides, strict=True))
        size = (view.offset + sum(ends) + 1) * bool(math.prod(view.shape))
        self.nodes = np.zeros(size // self.batch, dtype=np.int64)
        self.write(view, value)

    def read(self, view: View) -> Array:
        _check_dtype(view, self.dtype)
        places, path = self._places(view)
        return Array(self.graph, self.nodes[places], held_as(self.dtype), path, self.is_summed)

    def write(self, view: View, value: Array) -> None:
        if value.path is not None and self.batch == 1:
            self._divide_among_paths(view.strides[value.path.axis] * value.path.inner, value.path)
        places, path = self._places(view)
        nodes = value.to(self.dtype).along(path).nodes
        self.nodes[places] = nodes.reshape(places.shape) if nodes.size == places.size else nodes
        self.is_summed |= value.is_summed

    def _divide_among_paths(self, stride: int, path: Path) -> None:
        if not stride or len(self.nodes) % (stride * path.batch) or self.is_summed:
            raise Unsupported(COUPLED)
        rows = self.nodes.reshape(-1, path.batch, stride).swapaxes(0, 1)
        self.nodes = self.graph.per_path(rows.reshape(path.batch, -1))
        self.stride, self.batch = stride, path.batch

    def _places(self, view: View) -> tuple[np.ndarray, Path | None]:
        if self.batch == 1 or not math.prod(view.shape):
            return _positions(view), None
        axis = self._path_axis(view)
        length, step = view.shape[axis], view.strides[axis]
        inner = self.stride // step
        before, after = slice(axis), slice(axis + 1, None)
        first_path = view._replace(
            shape=(*view.shape[before], length // (inner * self.batch), inner, *view.shape[after]),
            strides=(*view.strides[before], self.stride * self.batch, step, *view.strides[after]),
        )
        high, low = np.divmod(_positions(first_path), self.stride * self.batch)
        if (low >= self.stride).any():
            raise Unsupported(COUPLED)
        places = (high * self.stride + low).reshape(*view.shape[before], -1, *view.shape[after])
        return places, Path(axis - len(view.shape), inner, self.batch)

    def _path_axis(self, view: View) -> int:
        for axis, (length, step) in enumerate(zip(view.shape, view.strides, strict=True)):
            if (
                step
                and self.stride % step == 0
                and length % (self.stride // step * self.batch) == 0
            ):
                return axis
        raise Unsupported(COUPLED)


AnyStorage = Storage | SharedStorage | FilledStorage


def _positions(view: View, first: int = 0) -> np.ndarray:
    positions = np.array(first + view.offset)
    for length, step in zip(view.shape, view.strides, strict=True):
        positions = positions[..., None] + np.arange(length if step else min(length, 1)) * step
    return np.broadcast_to(positions, view.shape)


def _check_dtype(view: View, dtype: torch.dtype) -> None:
    if view.dtype != dtype:
        raise Unsupported(f"the native kernel cannot view {dtype} as {view.dtype}")
