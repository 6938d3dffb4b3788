"""Brownian motions that the studies make for themselves."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from .._backends.native.noise import realise
from .._noise.generator import Cells, stream_seeds


class TabulatedBrownian(torchsde.BaseBrownian):
    """Serves whole and half steps of size `h`, from step number `first` on.

    `W` and `U` are `(half steps, batch, m)`: the increment over each, and its time integral.
    """

    def __init__(self, W: Tensor, U: Tensor, h: float, first: int = 0) -> None:
        self.h, self.first = h, first
        self.halves = W, U
        self.wholes = W[::2] + W[1::2], U[::2] + U[1::2] + h / 2 * W[::2]

    def __call__(
        self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        start, end = (round(2 * float(t) / self.h) - 2 * self.first for t in (ta, tb))
        (W, U), index = (self.halves, start) if end - start == 1 else (self.wholes, start // 2)
        return (W[index], U[index]) if return_U else W[index]

    def __repr__(self) -> str:
        return f"TabulatedBrownian(h={self.h}, first={self.first}, size={self.shape})"

    @property
    def dtype(self) -> torch.dtype:
        return self.halves[0].dtype

    @property
    def device(self) -> torch.device:
        return self.halves[0].device

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.halves[0].shape[1:])

    @property
    def levy_area_approximation(self) -> str:
        return "space-time"


_WINDOW_ELEMENTS = 2**19
_LONGEST_WINDOW = 256
_BLOCK_ELEMENTS, _LONGEST_BLOCK = 2**17, 64


class SharedPath:
    """The cells of a `GridBrownian`, stretched to end wherever a half step of any run ends.

    A uniform grid would need the least common multiple of the step counts; this needs their sum
    at most.
    """

    def __init__(
        self, t1: float, counts: Sequence[int], channels: int, seed: int, compile: bool = False
    ) -> None:
        self._realise = realise if compile else Cells.realise
        self.t1, self.channels, self.seed = t1, channels, seed
        self._halves = 2 * np.array(counts)

    def windows(
        self, count: int, y: Tensor, first_path: int
    ) -> Iterator[tuple[range, TabulatedBrownian]]:
        """The noise for the paths `y` in a run of `count` steps, a few steps at a time."""
        seeds = stream_seeds(self.seed, (len(y), self.channels), first_path, y.device)
        length = min(max(4, _WINDOW_ELEMENTS // seeds.numel()), _LONGEST_WINDOW)
        cell = 0
        for first in range(0, count, length):
            steps = range(first, min(first + length, count))
            knots = np.arange(2 * steps.start, 2 * steps.stop + 1) / (2 * count)
            W, U, cell = self._aggregate(knots, cell, seeds, y)
            yield steps, TabulatedBrownian(W, U, self.t1 / count, first)

    def _edges_from(self, start: float, cells: int) -> np.ndarray:
        """Of so many cells from the edge `start` on, as fractions of the run."""
        # Division rounds correctly, so equal fractions give equal floats.
        nearby = (np.floor(start * self._halves) + np.arange(cells + 3)[:, None]) / self._halves
        return np.unique(nearby[nearby >= start])[: cells + 1]

    def _aggregate(
        self, knots: np.ndarray, cell: int, seeds: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor, int]:
        """`W` and `U` between `knots`, which begin with cell number `cell`, and the next cell."""
        W, U = y.new_zeros(2, len(knots) - 1, *seeds.shape)
        edges, block = knots[:1], min(math.ceil(_BLOCK_ELEMENTS / seeds.numel()), _LONGEST_BLOCK)
        while edges[-1] < knots[-1]:
            edges = self._edges_from(edges[-1], block)
            edges = edges[edges <= knots[-1]]
            owners = np.searchsorted(knots, edges[:-1], side="right") - 1
            # An increment counts in U for the time from its cell's centre to the end.
            width, remaining = np.diff(edges), knots[owners + 1] - (edges[:-1] + edges[1:]) / 2
            rows = slice(owners[0], owners[-1] + 1)
            roots = (np.arange(rows.start, rows.stop)[:, None] == owners) * np.sqrt(self.t1 * width)
            unit: Any = self._realise(Cells.of(seeds, cell, 1.0, y.dtype), len(owners), True)
            cell += len(owners)
            for total, weights, terms in (
                (W, roots, unit.W),
                (U, roots * self.t1 * remaining, unit.W),
                (U, roots * self.t1 * width, unit.H),
            ):
                total[rows].flatten(1).addmm_(y.new_tensor(weights), terms.flatten(1))
        return W, U, cell
