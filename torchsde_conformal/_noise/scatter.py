"""Generic points at which to probe a function."""

import functools

import numpy as np
import torch
from torch import Tensor

from .splitmix import splitmix64

_KEPT_UP_TO = 2**15


def scatter(like: Tensor, seed: int) -> Tensor:
    """Numbers in [-1, 1] that depend on no machine and no version: checkpoints rely on them."""
    make = _kept_numbers if like.numel() <= _KEPT_UP_TO else _numbers
    numbers = torch.from_numpy(make(like.numel(), seed).reshape(like.shape))
    return numbers.to(like.dtype, copy=True).to(like.device)


def _numbers(count: int, seed: int) -> np.ndarray:
    return splitmix64(np.array([seed]), np.arange(count)) * 2.0**-63


_kept_numbers = functools.lru_cache(64)(_numbers)
