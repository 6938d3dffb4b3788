"""Operations that only move entries. torch itself shows where, by moving their numbers."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..interface import Unsupported
from .array import Array, Context, Path, Rule, constant, reduced, where
from .graph import COUPLED

aten = torch.ops.aten
_MOST_CHOICES = 256
_MOVING = (
    *("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "constant_pad_nd"),
    *("select_backward", "slice_backward", "diagonal_backward"),
    *("select_scatter", "slice_scatter", "diagonal_scatter"),
)


def moved(function: Any, *args: Any) -> Array:
    """`function(*args)`, where each result is an entry of one of the arrays, or zero."""
    arrays = [y for x in args for y in (x if isinstance(x, list) else [x]) if isinstance(y, Array)]
    batch = next((x.path.batch for x in arrays if x.path), 0)
    table = [arrays[0].like(0).nodes.reshape(1)]

    def numbered(x: Any) -> Any:
        """`place * (batch + 1)`, plus the path counted from 1 if there is one."""
        if not isinstance(x, Array):
            return [numbered(y) for y in x] if isinstance(x, list) else x
        numbers = (sum(map(len, table)) + np.arange(x.nodes.size)) * (batch + 1)
        table.append(x.nodes.reshape(-1))
        if x.path is not None:
            stride = x.path.inner * math.prod(x.nodes.shape[x.path.axis :][1:])
            numbers = numbers.reshape(-1, 1, stride) + np.arange(1, batch + 1)[:, None]
        return torch.from_numpy(numbers.reshape(x.shape))

    places, paths = np.divmod(function(*map(numbered, args)).contiguous().numpy(), batch + 1)
    nodes, is_summed = np.concatenate(table)[places], any(x.is_summed for x in arrays)
    whole = replace(arrays[0], nodes=nodes, path=None, is_summed=is_summed)
    return whole.along(_path_of(paths, places, batch)) if paths.any() else whole


def _path_of(paths: np.ndarray, places: np.ndarray, batch: int) -> Path:
    stride = int((paths == 2).argmax() - (paths == 1).argmax())
    after = 1
    for axis in range(-1, -paths.ndim - 1, -1):
        inner, rest = divmod(stride, after)
        if inner > 0 and not rest and paths.shape[axis] % (inner * batch) == 0:
            paths, places = paths.reshape(-1, batch, stride), places.reshape(-1, batch, stride)
            is_own = (paths == np.arange(1, batch + 1)[:, None]) & (places == places[:, :1])
            if (is_own.all(1) | (paths == 0).all(1)).all():
                return Path(axis, inner, batch)
            break
        after *= paths.shape[axis]
    raise Unsupported(COUPLED)


def _moving(context: Context, *args: Any) -> Array:
    def converted(x: Any) -> Any:
        if isinstance(x, list):
            return [converted(y) for y in x]
        return x.to(context.dtype) if isinstance(x, Array) else x

    if context.operation is not aten.constant_pad_nd.default:
        return moved(context.operation, *map(converted, args))
    x, widths, value = args
    return moved(lambda x, fill: aten.constant_pad_nd(x, widths, fill.item()), x, x.like(value))


def _chosen(take: Any, x: Array, index: Array, length: int, after: int) -> Array:
    """By an index that varies. One out of range reads no memory and gives NaN."""
    if length > _MOST_CHOICES or not x.dtype.is_floating_point:
        raise Unsupported(f"an index that varies selects among {length} entries of {x.dtype}")
    index = where(index < 0, index + length, index)[(..., *[None] * after)]
    result, shape = x.like(math.nan), index.shape[: len(index.shape) - after]
    for k in range(length):
        result = where(index.equals(k), moved(take, x, torch.full(shape, k)), result)
    return result


def _index(context: Context, x: Array, indices: list[Array | None]) -> Array:
    if any(index is not None and index.dtype == torch.bool for index in indices):
        return moved(aten.index, x, _known_indices(context, indices))
    known = [None if index is None else context.known(index) for index in indices]
    varying = [(k, index) for k, index in enumerate(indices) if index and known[k] is None]
    used = [k for k, index in enumerate(indices) if index]
    if not varying:
        return moved(aten.index, x, known)
    if len(varying) > 1 or used[-1] - used[0] >= len(used):
        raise Unsupported("several indices vary, or lie apart")
    ((axis, index),) = varying

    def take(x: Tensor, choice: Tensor) -> Tensor:
        return aten.index(x, [*known[:axis], choice, *known[axis + 1 :]])

    return _chosen(take, x, index, x.shape[axis], len(x.shape) - used[-1] - 1)


def _gather(context: Context, x: Array, axis: int, index: Array, *_: Any) -> Array:
    def take(x: Tensor, choice: Tensor) -> Tensor:
        return x.gather(axis, choice)

    known = context.known(index)
    return _chosen(take, x, index, x.shape[axis], 0) if known is None else moved(take, x, known)


def _on_axis(x: Array, axis: int, index: Array) -> list[Array | None]:
    return [*[None] * (axis % len(x.shape)), index]


def _known_indices(context: Context, indices: list[Array | None]) -> list[Tensor | None]:
    known = [None if index is None else context.known(index) for index in indices]
    if any(index and values is None for index, values in zip(indices, known, strict=True)):
        raise Unsupported("the model writes at an index that varies")
    pairs = zip(indices, known, strict=True)
    return [x.to(index.dtype) if index and x is not None else None for index, x in pairs]


def _index_put(
    context: Context, x: Array, indices: list[Array | None], values: Array, adds: bool
) -> Array:
    mask = indices[0]
    if len(indices) == 1 and mask and mask.dtype == torch.bool and values.nodes.size == 1:
        mask = mask[(..., *[None] * (len(x.shape) - len(mask.shape)))]
        return where(mask, x + values if adds else values, x)
    known = _known_indices(context, indices)
    if adds:
        return _added(x, lambda places: aten.index(places, known), values)
    return moved(lambda x, values: aten.index_put(x, known, values), x, values)


def _added(x: Array, take: Any, values: Array) -> Array:
    """`x`, with `values` added to the entries that `take` would read."""
    size = math.prod(x.shape)
    places = take(torch.arange(size).reshape(x.shape))
    targets, order = places.flatten().sort(stable=True)
    ranks = torch.arange(len(targets)) - torch.searchsorted(targets, targets)
    # Each entry gets a row of the terms that it receives, filled up with zeros.
    sources = torch.full((size, int(ranks.max()) + 1 if len(ranks) else 1), len(targets))
    sources[targets, ranks] = order

    def terms(values: Tensor) -> Tensor:
        flat = torch.cat([values.expand(places.shape).flatten(), values.new_zeros(1)])
        return flat[sources].reshape(*x.shape, -1)

    return x + reduced("add", [moved(terms, values)], [-1])[..., 0]


def _scatter(adds: bool) -> Rule:
    def rule(context: Context, x: Array, axis: int, index: Array, source: Any, *more: Any) -> Array:
        if more:
            return NotImplemented
        corner = tuple(map(slice, index.shape))
        source = x.like(source)
        source = moved(lambda x: x[corner] if x.ndim else x.expand(index.shape), source)
        if (known := context.known(index)) is not None:
            if adds:
                return _added(x, lambda places: places.gather(axis, known), source)
            return moved(lambda x, source: x.scatter(axis, known, source), x, source)
        x, index, source = (each.movedim(axis, -1) for each in (x, index, source))
        places = constant(x.graph, list(range(x.length)), torch.int64)
        for k in range(index.shape[-1]):
            value = source[..., k : k + 1]
            x = where(index[..., k : k + 1].equals(places), x + value if adds else value, x)
        return x.movedim(-1, axis)

    return rule


RULES: dict[str, Rule] = {
    **dict.fromkeys(_MOVING, _moving),
    "index": _index,
    "index_select": lambda c, x, axis, index: _index(c, x, _on_axis(x, axis, index)),
    "gather": _gather,
    "index_put": _index_put,
    "index_add": lambda c, x, axis, index, values, alpha: _index_put(
        c, x, _on_axis(x, axis, index), values * alpha, True
    ),
    "scatter": _scatter(adds=False),
    "scatter_add": _scatter(adds=True),
}
