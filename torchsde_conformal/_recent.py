"""A bounded cache whose keys are not its makers' arguments."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    def __init__(self, size: int) -> None:
        self._slot: Callable[[Hashable], list[Value]] = lru_cache(size)(lambda key: [])

    def get(self, key: Hashable | None, make: Callable[[], Value]) -> Value:
        """The value kept under `key`, or a new one. Nothing is kept under `None`."""
        slot = [] if key is None else self._slot(key)
        if not slot:
            slot.append(make())
        return slot[0]
