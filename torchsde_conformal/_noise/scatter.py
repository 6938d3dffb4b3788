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
    with torch._C._DisableFuncTorch(), torch._C._DisableTorchDispatch():
        words = splitmix64(torch.tensor(seed, device="cpu"), torch.arange(count, device="cpu"))
        return words.numpy() * 2.0**-63


_kept_numbers = functools.lru_cache(64)(_numbers)
