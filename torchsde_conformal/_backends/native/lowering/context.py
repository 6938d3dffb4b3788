"""What a rule is."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...compiled.trace import View
from ..array import Array
from ..graph import held_as


class Context(NamedTuple):
    operation: Any
    arguments: dict[str, Any]  # with views for tensors
    results: Sequence[View | None]
    known: Callable[[Array], Tensor | None]

    @property
    def result(self) -> View:
        return next(x for x in self.results if x)

    @property
    def dtype(self) -> torch.dtype:
        return held_as(self.result.dtype)


# It gets the context and all arguments in the order of torch's schema, with arrays for tensors. It
# returns one array for each result, or `NotImplemented` to have the call decomposed.
Rule = Callable[..., Any]
