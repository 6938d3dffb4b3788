"""Remembering what has passed, without touching the model or keeping it alive."""

import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass
class Pass:
    zeros: dict[int, int]  # how many each factor had
    repeats: bool | None = None  # whether two calls gave the same force

    def covers(self, factors: Sequence[Tensor]) -> bool:
        """A factor that was zero may have silenced a term, so it must still be zero."""
        return not self.zeros or all(
            index >= len(factors) or _count_zeros(factors[index]) >= count
            for index, count in self.zeros.items()
        )


Passes = dict[Hashable, Pass]  # by their circumstances
# By ids. The references drop an entry before one of its ids can be used again.
_kept: dict[tuple[int, ...], tuple[Passes, list[weakref.ref[Any]]]] = {}


def passes_of(owner: object, function: Any) -> Passes:
    # A bound method is a new object at each lookup.
    code = getattr(function, "__func__", function)
    key = id(owner), id(code), id(getattr(function, "__self__", None))
    if key not in _kept:
        forget = _kept.pop
        try:
            _kept[key] = {}, [weakref.ref(x, lambda _: forget(key, None)) for x in (owner, code)]
        except TypeError:  # it takes no weak reference
            return {}
    return _kept[key][0]


def zeros_among(factors: Sequence[Tensor]) -> dict[int, int]:
    counts = {index: _count_zeros(x) for index, x in enumerate(factors) if x.is_floating_point()}
    return {index: count for index, count in counts.items() if count}


def _count_zeros(x: Tensor) -> int:
    return int((x == 0).sum())
