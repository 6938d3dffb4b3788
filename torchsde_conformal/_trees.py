"""Nested named tuples of tensors. torch's own tree functions cost as much as a small step."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

Tree = TypeVar("Tree")


def tensors_of(tree: Any) -> list[Tensor]:
    if isinstance(tree, tuple):
        return [x for branch in tree for x in tensors_of(branch)]
    return [tree] if isinstance(tree, Tensor) else []


def mapped(function: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """`tree` with `function(x)` for each tensor `x`, visited in the order of `tensors_of`."""
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), [mapped(function, branch) for branch in tree])
    return function(tree) if isinstance(tree, Tensor) else tree
