"""What a scheme reads of the Brownian path."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .splitmix import normal_pair

# Noise is made in blocks of about this many numbers: enough to hide the cost of a torch call,
# few enough to stay in the processor's cache.
BLOCK_ELEMENTS = 2**16


class Increments(NamedTuple):
    """Increments `W` and space-time Lévy areas `H`, with consecutive intervals along axis 0."""

    W: Tensor
    H: Tensor | None

    def realise(self, count: int, area: bool) -> "Increments":
        """The first `count` intervals, padded with zeros if there are fewer."""
        padding = (0, 0, 0, 0, 0, count - len(self.W))
        if not any(padding):
            return self
        W, H = (x if x is None else torch.nn.functional.pad(x, padding) for x in self)
        return Increments(W, H)  # type: ignore[arg-type]


class Cells(NamedTuple):
    """Increments that are not computed yet, so that a compiled step can make its own."""

    seeds: Tensor
    first: Tensor
    root_width: Tensor

    @staticmethod
    def of(seeds: Tensor, first: int, width: float, dtype: torch.dtype) -> "Cells":
        return Cells(seeds, seeds.new_full((), first), seeds.new_full((), width**0.5, dtype=dtype))

    def realise(self, count: int, area: bool) -> Increments:
        cells = self.first + torch.arange(count, device=self.seeds.device)
        first, second = normal_pair(self.seeds, cells, self.root_width.dtype, both=area)
        H = None if second is None else second.mul_(self.root_width / math.sqrt(12))
        return Increments(first.mul_(self.root_width), H)
