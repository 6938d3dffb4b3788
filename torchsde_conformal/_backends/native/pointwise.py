"""Elementwise operations."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from .array import Array, Context, Rule, applied, constant, where
from .elementary import exp, tanh
from .instructions import LIBRARY

_LONGEST_PRODUCT = 32


def _power(x: Array, exponent: Any) -> Array:
    if isinstance(exponent, Array) or not abs(exponent) <= _LONGEST_PRODUCT or exponent % 0.5:
        return applied("pow", x, x.like(exponent)) if x.dtype.is_floating_point else NotImplemented
    if exponent < 0:  # the powers in a function and in its derivatives then share one division
        return 1 / _power(x, -exponent) if exponent % 1 else _power(1 / x, -exponent)
    if exponent == 0.5:
        return applied("sqrt", x)
    if exponent % 1:
        x = where(x.equals(-math.inf), math.inf, x)
        return _power(x, int(exponent)) * applied("sqrt", x)
    if exponent <= 1:
        return x if exponent else x.like(1)
    return _power(x, exponent // 2) * _power(x, exponent - exponent // 2)


def _remainder(x: Array, y: Any) -> Array:
    rest, y = applied("rem", x, x.like(y)), x.like(y)
    return where(rest.differs(0) & ((rest < 0) ^ (y < 0)), rest + y, rest)


def _divided(x: Array, y: Any, rounding: str | None = None) -> Array:
    if rounding is None or (rounding == "trunc" and not x.dtype.is_floating_point):
        return x / y
    if rounding == "trunc":
        return applied("trunc", x / y)
    if not x.dtype.is_floating_point:
        return (x - _remainder(x, y)) / y
    rest = applied("rem", x, y := x.like(y))
    whole = applied("round", (x - rest) / y) - (rest.differs(0) & ((rest < 0) ^ (y < 0))).to(
        x.dtype
    )
    return where(y.equals(0), x / y, whole)


def _clamped(x: Array, low: Any = None, high: Any = None) -> Array:
    x = x if low is None else x.maximum(low)
    return x if high is None else x.minimum(high)


def _whole(op: str) -> Callable[..., Array]:
    def rounded(x: Array, decimals: int = 0) -> Array:
        if decimals:
            return NotImplemented
        return applied(op, x) if x.dtype.is_floating_point else x

    return rounded


def _softplus(x: Array, beta: float, threshold: float) -> Array:
    return where(x * beta > threshold, x, applied("log1p", exp(x * beta)) / beta)


def _sign(x: Array) -> Array:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


# All tensors are first converted to the dtype of the result.
_ARITHMETIC: dict[str, Callable[..., Array]] = {
    **{name: functools.partial(applied, name) for name in ("sqrt", "copysign", *LIBRARY)},
    **{name: _whole(name) for name in ("floor", "ceil", "trunc", "round")},
    "add": lambda x, y, alpha=1: x + x.like(y) * alpha,
    "sub": lambda x, y, alpha=1: x - x.like(y) * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "mul": operator.mul,
    "div": _divided,
    "floor_divide": lambda x, y: _divided(x, y, "floor"),
    "remainder": _remainder,
    "fmod": lambda x, y: applied("rem", x, x.like(y)),
    "neg": operator.neg,
    "abs": abs,
    "sign": _sign,
    "sgn": _sign,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / applied("sqrt", x),
    "pow": _power,
    "exp": exp,
    "tanh": tanh,
    "maximum": Array.maximum,
    "minimum": Array.minimum,
    "clamp": _clamped,
    "clamp_min": _clamped,
    "clamp_max": lambda x, high: x.minimum(high),
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "bitwise_not": operator.invert,
    "clone": lambda x, *_: x,
    "_to_copy": lambda x, *_: x,
    "copy": lambda x, source, *_: x.like(source),
    "fill": lambda x, value: x.like(value),
    "zero": lambda x: x.like(0),
    # torch could decompose these too, but only after importing its compiler.
    "relu": lambda x: x.maximum(0),
    "threshold_backward": lambda g, x, threshold: where(x <= threshold, 0, g),
    "tanh_backward": lambda g, y: g * (1 - y * y),
    "sigmoid": lambda x: 1 / (1 + exp(-x)),
    "sigmoid_backward": lambda g, y: g * (1 - y) * y,
    "silu": lambda x: x / (1 + exp(-x)),
    "softplus": _softplus,
}
_COMPARISONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "eq": Array.equals,
    "ne": Array.differs,
    "isnan": lambda x: x.differs(x),
    "isinf": lambda x: abs(x.to(torch.float64)).equals(math.inf),
}
_LOGIC: dict[str, Callable[..., Array]] = {
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_xor": operator.xor,
    "logical_not": operator.invert,
}


def _converted(dtype: torch.dtype, args: tuple[Any, ...]) -> list[Any]:
    graph = next(x.graph for x in args if isinstance(x, Array))
    first = args[0] if isinstance(args[0], Array) else constant(graph, args[0], dtype)
    return [x.to(dtype) if isinstance(x, Array) else x for x in (first, *args[1:])]


def _common_dtype(args: tuple[Any, ...]) -> torch.dtype:
    stand_ins = [
        torch.empty((1,) * x.nodes.ndim, dtype=x.dtype) if isinstance(x, Array) else x for x in args
    ]
    return torch.result_type(stand_ins[0], stand_ins[-1])


def _in(dtype: Callable[[Context, Any], torch.dtype], function: Callable[..., Array]) -> Rule:
    return lambda context, *args: function(*_converted(dtype(context, args), args))


def _where(context: Context, condition: Array, *branches: Any) -> Array:
    return where(condition, *_converted(context.dtype, (*branches, condition))[:2])


RULES: dict[str, Rule] = {
    **{name: _in(lambda c, _: c.dtype, x) for name, x in _ARITHMETIC.items()},
    **{name: _in(lambda _, args: _common_dtype(args), x) for name, x in _COMPARISONS.items()},
    **{name: _in(lambda *_: torch.bool, x) for name, x in _LOGIC.items()},
    "where": lambda *args: _where(*args),
    "masked_fill": lambda context, x, mask, value: _where(context, mask, value, x),
}
