"""Sums, extrema, norms and products with matrices."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from .array import Array, Context, Rule, applied, constant, joined, reduced, where


def first_extreme(op: str, x: Array, axis: int) -> tuple[Array, Array]:
    """The largest or smallest entry along `axis`, which stays, and where it first occurs."""
    last = x.movedim(axis, -1)
    extreme, length = reduced(op, [last], [-1]), last.length
    places = constant(x.graph, list(range(length)), torch.int64)
    place = reduced("min", [where(last.equals(extreme) | last.differs(last), places, length)], [-1])
    return extreme.movedim(-1, axis), place.movedim(-1, axis)


def product(left: Array, right: Array) -> Array:
    """Of matrices, with leading axes for batches."""
    terms = left.unsqueeze(-2), right.movedim(-1, -2).unsqueeze(-3)
    return _without(reduced("add", terms, [-1]), [-1])


def _axes(x: Array, axes: Any) -> list[int]:
    """No axis means all of them."""
    return [axes] if isinstance(axes, int) else list(axes or range(x.nodes.ndim))


def _without(x: Array, axes: Sequence[int]) -> Array:
    gone = {axis % x.nodes.ndim - x.nodes.ndim for axis in axes} if x.nodes.ndim else set()
    path = x.path and x.path._replace(axis=x.path.axis + sum(a > x.path.axis for a in gone))
    return replace(x, nodes=x.nodes.squeeze(tuple(gone)), path=path)


def _count(x: Array, axes: Sequence[int]) -> int:
    return math.prod(x.shape[axis] for axis in axes) if x.shape else 1


def _reduction(function: Callable[..., Any], *, converts: bool = True) -> Rule:
    """`function(x, axes, named arguments)` keeps the axes."""

    def rule(context: Context, x: Array, *rest: Any) -> Any:
        named = dict(zip(list(context.arguments)[1:], rest, strict=True))
        axes = _axes(x, named.get("dim"))
        results = function(x.to(context.dtype) if converts else x, axes, named)
        if results is NotImplemented:
            return results
        results = [results] if isinstance(results, Array) else results
        return results if named.get("keepdim") else [_without(each, axes) for each in results]

    return rule


def _folded(op: str) -> Rule:
    return _reduction(lambda x, axes, _: reduced(op, [x], axes))


def _mean(x: Array, axes: list[int], named: Any = None) -> Array:
    return reduced("add", [x], axes) / _count(x, axes)


def _variance(x: Array, axes: list[int], named: dict[str, Any]) -> tuple[Array, Array]:
    mean, correction = _mean(x, axes), named.get("correction")
    freedom = max(_count(x, axes) - (1 if correction is None else correction), 0)
    return reduced("add", [x - mean] * 2, axes) / freedom, mean


def _norm(x: Array, axes: list[int], named: dict[str, Any]) -> Array:
    if named["ord"] != 2:
        return NotImplemented
    return applied("sqrt", reduced("add", [x, x], axes))


def _extreme(op: str, *, has_value: bool) -> Rule:
    def function(x: Array, axes: list[int], named: dict[str, Any]) -> Any:
        if has_value and "dim" not in named:
            return reduced(op, [x], axes)
        if len(axes) != 1 or not x.shape:
            return NotImplemented
        return first_extreme(op, x, axes[0])[not has_value :]

    return _reduction(function, converts=False)


def _running(combine: Callable[[Array, Array], Array]) -> Rule:
    def rule(context: Context, x: Array, axis: int, *_: Any) -> Array:
        last = x.to(context.dtype).movedim(axis, -1)
        entries = (last[..., k : k + 1] for k in range(last.length))
        return joined(list(itertools.accumulate(entries, combine)), -1).movedim(-1, axis)

    return rule


def _with_product(_: Context, x: Array, left: Array, right: Array, beta: Any, alpha: Any) -> Array:
    return product(left, right) * alpha + (x * beta if beta else 0)


RULES: dict[str, Rule] = {
    "sum": _folded("add"),
    "prod": _folded("mul"),
    "amax": _folded("max"),
    "amin": _folded("min"),
    "any": _folded("or"),
    "all": _folded("and"),
    "mean": _reduction(_mean),
    "var": _reduction(lambda *args: _variance(*args)[0]),
    "var_mean": _reduction(_variance),
    "linalg_vector_norm": _reduction(_norm),
    "max": _extreme("max", has_value=True),
    "min": _extreme("min", has_value=True),
    "argmax": _extreme("max", has_value=False),
    "argmin": _extreme("min", has_value=False),
    "cumsum": _running(operator.add),
    "cumprod": _running(operator.mul),
    "mm": lambda _, left, right: product(left, right),
    "bmm": lambda _, left, right: product(left, right),
    "addmm": _with_product,
    "mv": lambda _, matrix, vector: _without(reduced("add", [matrix, vector], [-1]), [-1]),
    "dot": lambda _, left, right: _without(reduced("add", [left, right], [-1]), [-1]),
}
