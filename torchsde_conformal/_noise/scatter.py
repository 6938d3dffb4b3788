"""Generic points at which to probe a function."""

import torch
from torch import Tensor

from .splitmix import splitmix64


def scatter(like: Tensor, seed: int) -> Tensor:
    """Numbers in [-1, 1] that depend on no machine and no version: checkpoints rely on them."""
    words = splitmix64(torch.tensor(seed, device="cpu"), torch.arange(like.numel(), device="cpu"))
    return (words.double() * 2.0**-63).reshape(like.shape).to(like.dtype).to(like.device)
