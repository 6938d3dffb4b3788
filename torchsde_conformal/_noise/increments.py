"""What a scheme reads of the Brownian path."""

import math
from typing import NamedTuple

import numpy as np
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
        return self if area else Increments(self.W, None)

    def of_channels(self, index: slice | Tensor) -> "Increments":
        W, H = (x if x is None else x[..., index].contiguous() for x in self)
        return Increments(W, H)  # type: ignore[arg-type]


class Cells(NamedTuple):
    """Increments that are not computed yet, so that a compiled step can make its own."""

    seeds: Tensor
    first: int
    root_width: Tensor  # (cells, 1, 1), or (1, 1, 1) if they are equal

    @staticmethod
    def of(seeds: Tensor, first: int, width: float | np.ndarray, dtype: torch.dtype) -> "Cells":
        roots = torch.from_numpy(np.sqrt(np.reshape(width, (-1, 1, 1))))
        return Cells(seeds, int(first), roots.to(dtype).to(seeds.device))

    def realise(self, count: int, area: bool) -> Increments:
        first, second = normal_pair(self.seeds, self.first, count, self.root_width.dtype, both=area)
        H = None if second is None else second.mul_(self.root_width / math.sqrt(12))
        return Increments(first.mul_(self.root_width), H)

    def of_channels(self, index: slice | Tensor) -> "Cells":
        return self._replace(seeds=self.seeds[:, index].contiguous())
