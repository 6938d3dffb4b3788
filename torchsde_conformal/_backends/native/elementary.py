"""The functions that a step spends most of its time in, written out so that no call is needed.

Each reduces its argument exactly, and then takes a Taylor series that is economised (Lanczos) to
the fewest terms which reach the dtype's precision.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch

from .array import Array, apart, applied, fma, where

_TAYLOR_TERMS = 20
_SERIES: dict[str, tuple[Callable[[int], float], tuple[float, float]]] = {
    # (exp(x) - 1 - x) / x², atanh(√x) / √x and sin(π√x) / √x, each on the range that it meets.
    "exp": (lambda k: 1 / math.factorial(k + 2), (-0.35, 0.35)),
    "atanh": (lambda k: 1 / (2 * k + 1), (0, 0.03)),
    "sin": (lambda k: (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1), (0, 0.25)),
}
# The bits of the fraction, the exponent's bias, and log 2 as a short part and a rest.
_FORMATS = {
    torch.float64: (52, 1023, 0.6931471803691238, 1.9082149292705877e-10),
    torch.float32: (23, 127, 0.693359375, -2.1219444005469057e-4),
}


def exp(x: Array) -> Array:
    fraction, bias, *_ = _FORMATS[x.dtype]
    limit = (bias + fraction + 2) * math.log(2)
    whole, rest = _split_exp(_within(x, -limit, limit))
    # In two factors, so that the result can overflow, or be subnormal.
    half = applied("floor", whole * 0.5)
    return (rest + 1) * _power_of_two(half) * _power_of_two(whole - half)


def tanh(x: Array) -> Array:
    size = abs(x)
    whole, rest = _split_exp(2 * where(size > 20, 20, size))
    scale = _power_of_two(whole)
    grown = fma(scale, rest, scale - 1)
    return applied("copysign", grown / (grown + 2), x)


def log(x: Array, factor: float) -> Array:
    """`factor * log(x)`, of a positive, normal number."""
    fraction, bias, *_ = _FORMATS[x.dtype]
    kind = np.dtype(str(x.dtype).removeprefix("torch."))
    root, one = (int(np.array(value, kind).view(f"i{kind.itemsize}")) for value in (0.5**0.5, 1))
    shifted = _bits(x) + (one - root)
    mantissa = _from_bits((shifted & (2**fraction - 1)) + root, x)  # from √½ to √2
    exponent = _from_bits((shifted >> fraction) + ((bias + fraction) << fraction), x)
    ratio = apart((mantissa - 1) / (mantissa + 1))
    whole = exponent - (2.0**fraction + bias)
    return fma(ratio, _series("atanh", ratio * ratio, 2 * factor), whole * (factor * math.log(2)))


def cos_pi(x: Array) -> Array:
    """`cos(πx)`, for `x` from -1 to 1."""
    near = 0.5 - abs(x)
    return near * _series("sin", near * near)


def _within(x: Array, low: float, high: float) -> Array:
    return where(x > high, high, where(x < low, low, x))


def _split_exp(x: Array) -> tuple[Array, Array]:
    """`k` and `r` with `exp(x) = 2ᵏ (1 + r)`."""
    *_, short, rest = _FORMATS[x.dtype]
    whole = applied("round", x * (1 / math.log(2)))
    small = fma(whole, -rest, fma(whole, -short, x))
    return whole, fma(small * small, _series("exp", small), small)


def _power_of_two(whole: Array) -> Array:
    fraction, bias, *_ = _FORMATS[whole.dtype]
    return _from_bits(_bits(whole + (2.0**fraction + bias)) << fraction, whole)


def _bits(x: Array) -> Array:
    return applied("bits", x, dtype=torch.int64 if x.dtype == torch.float64 else torch.int32)


def _from_bits(bits: Array, like: Array) -> Array:
    return applied("bits", bits, dtype=like.dtype)


def _series(name: str, x: Array, factor: float = 1.0) -> Array:
    """Even and odd terms apart, which halves the chain of operations that wait for each other."""
    square, coefficients = x * x, [factor * c for c in _economised(name, torch.finfo(x.dtype).eps)]
    even, odd = (
        functools.reduce(
            lambda total, term: fma(total, square, term), part[-2::-1], x.like(part[-1])
        )
        for part in (coefficients[::2], coefficients[1::2])
    )
    return fma(odd, x, even)


@functools.cache
def _economised(name: str, eps: float) -> list[float]:
    coefficient, domain = _SERIES[name]
    series = np.array([coefficient(k) for k in range(_TAYLOR_TERMS)])
    allowed = eps * (2 if name == "exp" else abs(series[0]) / 4)
    # Chebyshev's polynomials on the domain, as coefficients of the powers.
    line = np.array([-sum(domain), 2]) / (domain[1] - domain[0])
    basis = [np.ones(1), line]
    while len(basis) < _TAYLOR_TERMS:
        basis.append(2 * np.convolve(line, basis[-1]) - np.append(basis[-2], [0, 0]))
    while abs(error := series[-1] / basis[len(series) - 1][-1]) <= allowed:
        series = (series - error * basis[len(series) - 1])[:-1]
    return series.tolist()
