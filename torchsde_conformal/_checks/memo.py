"""Remembering what has passed, without touching the model or keeping it alive."""

from collections.abc import Hashable, Sequence
from typing import Any

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_passed = WeakIdKeyDictionary()  # by model, then by function, then by circumstances


class Memo:
    def __init__(self, owner: object, function: Any) -> None:
        # A bound method is a new object at each lookup.
        code = getattr(function, "__func__", function)
        try:
            by_instance = _passed.setdefault(owner, WeakIdKeyDictionary()).setdefault(code, {})
        except TypeError:  # it takes no weak reference
            by_instance = {}
        instance = id(getattr(function, "__self__", None))
        self._zeros: dict[Hashable, dict[int, int]] = by_instance.setdefault(instance, {})

    @property
    def is_empty(self) -> bool:
        return not self._zeros

    def has_passed(self, circumstances: Hashable, factors: Sequence[Tensor]) -> bool:
        """A factor that was zero may have silenced a term, so it must still be zero."""
        zeros = self._zeros.get(circumstances)
        return zeros is not None and all(
            index >= len(factors) or _count_zeros(factors[index]) >= count
            for index, count in zeros.items()
        )

    def add(self, circumstances: Hashable, zeros: dict[int, int]) -> None:
        self._zeros[circumstances] = zeros


def zeros_among(factors: Sequence[Tensor]) -> dict[int, int]:
    counts = {index: _count_zeros(x) for index, x in enumerate(factors) if x.is_floating_point()}
    return {index: count for index, count in counts.items() if count}


def _count_zeros(x: Tensor) -> int:
    return int((x == 0).sum())
