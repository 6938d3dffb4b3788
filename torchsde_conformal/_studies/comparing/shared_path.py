"""One Brownian motion for step sizes that need not divide each other."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._noise.increments import BLOCK_ELEMENTS, Cells
from ..._noise.splitmix import stream_seeds
from ..tabulated import TabulatedBrownian

_WINDOW_ELEMENTS = 2**19
_LONGEST_WINDOW = 256


class SharedPath:
    """The cells of a `GridBrownian`, stretched to end wherever a half step of any run ends.

    A uniform grid would need the least common multiple of the step counts; this needs their sum
    at most.
    """

    def __init__(self, t1: float, counts: Sequence[int], channels: int, seed: int) -> None:
        self.t1, self.channels, self.seed = t1, channels, seed
        # Division rounds correctly, so equal fractions give equal floats.
        self.edges = np.unique(np.concatenate([_half_steps(range(n), n) for n in counts]))

    def windows(
        self, count: int, y: Tensor, first_path: int
    ) -> Iterator[tuple[range, TabulatedBrownian]]:
        """The noise for the paths `y` in a run of `count` steps, a few steps at a time."""
        seeds = stream_seeds(self.seed, (len(y), self.channels), first_path, y.device)
        length = min(max(4, _WINDOW_ELEMENTS // seeds.numel()), _LONGEST_WINDOW)
        for first in range(0, count, length):
            steps = range(first, min(first + length, count))
            W, U = self._aggregate(_half_steps(steps, count), seeds, y)
            yield steps, TabulatedBrownian(W, U, self.t1 / count, first)

    def _aggregate(self, knots: np.ndarray, seeds: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        W, U = y.new_zeros(2, len(knots) - 1, *seeds.shape)
        first, last = np.searchsorted(self.edges, knots[[0, -1]]).tolist()
        block = math.ceil(BLOCK_ELEMENTS / seeds.numel())
        for start in range(first, last, block):
            edges = self.edges[start : min(start + block, last) + 1]
            owners = np.searchsorted(knots, edges[:-1], side="right") - 1
            # An increment counts in U for the time from its cell's centre to the end.
            spans = np.diff(edges), knots[owners + 1] - (edges[:-1] + edges[1:]) / 2
            width, remaining = (y.new_tensor(self.t1 * x)[:, None, None] for x in spans)
            unit: Any = Cells.of(seeds, start, 1.0, y.dtype).realise(len(owners), area=True)
            index, root = torch.as_tensor(owners, device=y.device), width.sqrt()
            W.index_add_(0, index, root * unit.W)
            U.index_add_(0, index, (root * remaining) * unit.W + (root * width) * unit.H)
        return W, U


def _half_steps(steps: range, count: int) -> np.ndarray:
    """Where the halves of `steps` begin and end, as fractions of a run of `count` steps."""
    return np.arange(2 * steps.start, 2 * steps.stop + 1) / (2 * count)
