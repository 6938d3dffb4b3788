"""Normal numbers by position, from SplitMix64 (Steele, Lea and Flood, 2014) and Box-Muller.

torch has no unsigned 64-bit arithmetic, so words are int64: sums and products wrap alike. The
operations work in place, because allocating would cost as much as the arithmetic.
"""

import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._compat import are_transforms_active

Words = TypeVar("Words", Tensor, np.ndarray)


def signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


GAMMA = signed(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = signed(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = signed(0x94D049BB133111EB)
# For so few words the cost is in the calls, and NumPy's are several times cheaper.
_FEW_WORDS = 2**12
_CPU = torch.device("cpu")


def splitmix64(seed: Words, index: Words) -> Words:
    """Output number `index`, counted from 0, of the generator that starts at `seed`."""
    z = seed + (index + 1) * GAMMA
    z ^= _shift_right(z, 30)
    z *= FIRST_MULTIPLIER
    z ^= _shift_right(z, 27)
    z *= SECOND_MULTIPLIER
    z ^= _shift_right(z, 31)
    return z


def draw_seed() -> int:
    """A seed from torch's global generator, so that `torch.manual_seed` fixes it."""
    return int(torch.randint(2**63 - 1, (), device=_CPU).item())


def stream_seeds(
    seed: int | Tensor, size: tuple[int, int], first_path: int, device: torch.device
) -> Tensor:
    """One generator for each path and channel: `seed` seeds the paths, which seed the channels."""
    indices: Any = np.arange(first_path, first_path + size[0]), np.arange(size[1])
    word: Any = seed if isinstance(seed, Tensor) else signed(seed)
    if isinstance(seed, Tensor) or size[0] * size[1] > _FEW_WORDS:
        indices = [torch.from_numpy(x).to(device) for x in indices]
    seeds = splitmix64(splitmix64(word, indices[0])[:, None], indices[1])
    return seeds if isinstance(seeds, Tensor) else torch.from_numpy(seeds).to(device)


def normal_pair(
    seeds: Tensor, first: int, count: int, dtype: torch.dtype, *, both: bool
) -> tuple[Tensor, Tensor | None]:
    """Two independent standard normals for each of `count` cells and each stream."""
    indices = (2 * np.arange(first, first + count) + [[0], [1]])[:, :, None, None]
    is_plain = seeds.device.type == "cpu" and not are_transforms_active()
    if is_plain and count * seeds.numel() <= _FEW_WORDS:
        words = splitmix64(seeds.numpy(), indices)
        fraction, turn = torch.from_numpy(_shift_right(words[0], 11)), torch.from_numpy(words[1])
    else:
        fraction, turn = (splitmix64(seeds, torch.from_numpy(x).to(seeds.device)) for x in indices)
        fraction = _shift_right(fraction, 11)
    radius = fraction.to(dtype).add_(0.5).mul_(2.0**-53).log_().mul_(-2).sqrt_()
    angle = turn.to(dtype).mul_(math.pi * 2.0**-63)
    second = angle.sin().mul_(radius) if both else None
    return angle.cos_().mul_(radius), second


def _shift_right(z: Words, bits: int) -> Words:
    # `>>` copies the sign bit in; the mask clears it again.
    shifted = z >> bits
    shifted &= 2 ** (64 - bits) - 1
    return shifted
