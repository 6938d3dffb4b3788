"""Brownian paths whose slow modes are given."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..increments import BLOCK_ELEMENTS, Increments
from ..splitmix import normal_pair
from .modes import count_segments, polynomial_modes, segment_edges


class ModalPath:
    """The modes fix `W` and `H` over a few segments, and the random stream fills each segment in.

    A segment's two normals `s` are a projection `Qᵀ` of its cells' normals. With `z` from the
    stream, `z + Q (s - Qᵀ z)` has that projection and is again standard normal.
    """

    def __init__(
        self, modes: Tensor, seeds: Tensor, cells: int, dt: float, dtype: torch.dtype
    ) -> None:
        """`modes` are normals `(dimensions, batch)`: mode 0 of each channel, then mode 1, ..."""
        self._seeds, self._dtype = seeds, dtype
        self._scales = (math.sqrt(dt), math.sqrt(dt / 12))
        batch, channels = seeds.shape
        segments = count_segments(cells, channels)
        self._edges, self._is_filled_in = segment_edges(cells, segments), cells > segments
        self._corrections: dict[int, Tensor] = {}

        modes = modes.to(dtype).to(seeds.device)
        if len(modes) < 2 * channels:
            # No cell has the number -1.
            spare = self._random(-1, 0)[:, 0].transpose(1, 2).reshape(2 * channels, batch)
            modes = torch.cat([modes, spare[len(modes) :]])
        by_mode = modes.reshape(2 * segments, channels, batch).transpose(1, 2).flatten(1)
        matrix = polynomial_modes(cells, segments)
        if not self._is_filled_in:
            matrix = matrix * np.repeat(self._scales, segments)[:, None]
        self._segments = (modes.new_tensor(matrix) @ by_mode).view(2, segments, batch, channels)

    def increments(self, first: int, count: int) -> Increments:
        if not self._is_filled_in:
            return Increments(*self._segments[:, first : first + count])
        owners, level, slope, area = self._projection(first, first + count)
        lowest = int(owners[0])
        corrections = self._corrections_of(range(lowest, int(owners[-1]) + 1))
        of_W, of_H = corrections.index_select(1, self._seeds.new_tensor(owners - lowest))
        W, H = self._random(first, first + count)
        return Increments(
            (W + level * of_W + slope * of_H).mul_(self._scales[0]),
            (H + area * of_H).mul_(self._scales[1]),
        )

    def _corrections_of(self, segments: range) -> Tensor:
        """`s - Qᵀ z`, which takes one pass over a segment when it is first needed."""
        if missing := [segment for segment in segments if segment not in self._corrections]:
            low, high = missing[0], missing[-1] + 1
            of_W, of_H = both = self._segments[:, low:high].clone()
            for first, last in self._blocks(int(self._edges[low]), int(self._edges[high])):
                owners, level, slope, area = self._projection(first, last)
                index, (W, H) = self._seeds.new_tensor(owners - low), self._random(first, last)
                of_W.index_add_(0, index, -level * W)
                of_H.index_add_(0, index, -slope * W - area * H)
            self._corrections.update(enumerate(both.unbind(1), start=low))
        return torch.stack([self._corrections[segment] for segment in segments], dim=1)

    def _projection(self, first: int, last: int) -> tuple[np.ndarray, Tensor, Tensor, Tensor]:
        """Each cell's segment, and its entries of `Q`: `W` in `W`, `W` in `H`, and `H` in `H`."""
        cells = np.arange(first, last)
        owners = np.searchsorted(self._edges, cells, side="right") - 1
        start, end = self._edges[owners], self._edges[owners + 1]
        root = (end - start) ** -0.5
        entries = np.stack([root, 3**0.5 * (start + end - 1 - 2 * cells) * root**3, root**3])
        level, slope, area = self._segments.new_tensor(entries[..., None, None])
        return owners, level, slope, area

    def _random(self, first: int, last: int) -> Tensor:
        pair: Any = normal_pair(self._seeds, first, last - first, self._dtype, both=True)
        return torch.stack(pair)

    def _blocks(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        length = max(1, BLOCK_ELEMENTS // max(1, self._seeds.numel()))
        return ((start, min(start + length, last)) for start in range(first, last, length))
