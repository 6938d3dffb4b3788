"""The numbers of `splitmix.py` for a short run, bit for bit, with few calls of torch.

For so few numbers the cost is in the calls, and `Cells` would take as long as a force.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .increments import Increments
from .splitmix import FIRST_MULTIPLIER, GAMMA, SECOND_MULTIPLIER

MOST_NUMBERS = 2**10

# NumPy takes as long to convert a Python integer as to use it.
_11, _27, _30, _31, _FIRST, _SECOND = (
    np.array(x % 2**64, np.uint64) for x in (11, 27, 30, 31, FIRST_MULTIPLIER, SECOND_MULTIPLIER)
)


def few_increments(
    seed: int, shape: tuple[int, int, int], width: float, dtype: torch.dtype, *, area: bool
) -> Increments:
    """Of the first cells. `shape` is (cells, paths, channels)."""
    paths, channels, cells = _offsets(*shape)
    words = _mixed(_mixed(_mixed(paths + np.uint64(seed)) + channels) + cells)
    words[0] >>= _11
    kind = np.float64 if dtype == torch.float64 else np.float32
    numbers, root = words.view(np.int64).astype(kind), kind(math.sqrt(width))
    radius, W = numbers[0], numbers[1]
    radius += 0.5
    radius *= 2.0**-53
    W *= math.pi * 2.0**-63
    H = W.copy() if area else None
    # NumPy's own functions would round differently. These tensors share its memory.
    of_radius = torch.from_numpy(radius).log_()
    radius *= -2.0
    of_radius.sqrt_()
    areas = None if H is None else _normal(H, Tensor.sin_, radius, root / kind(math.sqrt(12)))
    return Increments(_normal(W, Tensor.cos_, radius, root), areas)


def _normal(
    angle: np.ndarray, wave: Callable[[Tensor], Tensor], radius: np.ndarray, scale: Any
) -> Tensor:
    tensor = wave(torch.from_numpy(angle))
    angle *= radius
    angle *= scale
    return tensor


@functools.lru_cache(16)
def _offsets(cells: int, paths: int, channels: int) -> list[np.ndarray]:
    """Each in the full shape, since broadcasting would cost more than the arithmetic."""
    half, cell, path, channel = np.indices((2, cells, paths, channels), dtype=np.int64)
    return [((x + 1) * GAMMA).view(np.uint64) for x in (path, channel, 2 * cell + half)]


def _mixed(z: np.ndarray) -> np.ndarray:
    z ^= z >> _30
    z *= _FIRST
    z ^= z >> _27
    z *= _SECOND
    z ^= z >> _31
    return z
