"""Checks on plain numeric arguments."""

import math
import numbers
from typing import Any

import torch


def finite_number(name: str, value: Any) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        if value.requires_grad:
            raise ValueError(f"`{name}` cannot be differentiated, got {value}. Detach it.")
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"`{name}` must be a finite number, got {value}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"`{name}` must be a positive number, got {number}.")
    return number


def integer(name: str, value: Any, *, at_least: float = -math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    if int(value) < at_least:
        raise ValueError(f"`{name}` must be at least {at_least}, got {value}.")
    return int(value)


def rounding_of(value: Any) -> float:
    """The relative precision in which a time, or a collection of times, was given."""
    return 2.0**-23 if str(getattr(value, "dtype", "")).endswith("float32") else 2.0**-52
