"""Normal numbers by position, from SplitMix64 (Steele, Lea and Flood, 2014) and Box-Muller.

torch has no unsigned 64-bit arithmetic, so words are int64: sums and products wrap alike. The
operations work in place, because allocating would cost as much as the arithmetic.
"""

import math

import torch
from torch import Tensor


def _signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


GAMMA = _signed(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = _signed(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = _signed(0x94D049BB133111EB)


def splitmix64(seed: Tensor, index: Tensor) -> Tensor:
    """Output number `index`, counted from 0, of the generator that starts at `seed`."""
    z = seed + (index + 1) * GAMMA
    z = z.bitwise_xor_(_shift_right(z, 30)).mul_(FIRST_MULTIPLIER)
    z = z.bitwise_xor_(_shift_right(z, 27)).mul_(SECOND_MULTIPLIER)
    return z.bitwise_xor_(_shift_right(z, 31))


def draw_seed() -> int:
    """A seed from torch's global generator, so that `torch.manual_seed` fixes it."""
    return int(torch.randint(2**63 - 1, (), device="cpu"))


def stream_seeds(
    seed: int | Tensor, size: tuple[int, int], first_path: int, device: torch.device
) -> Tensor:
    """One generator for each path and channel: `seed` seeds the paths, which seed the channels."""
    paths = torch.arange(first_path, first_path + size[0], device=device)
    word = seed if isinstance(seed, Tensor) else torch.tensor(_signed(seed), device=device)
    path_seeds = splitmix64(word, paths)
    return splitmix64(path_seeds[:, None], torch.arange(size[1], device=device))


def normal_pair(
    seeds: Tensor, cells: Tensor, dtype: torch.dtype, *, both: bool
) -> tuple[Tensor, Tensor | None]:
    """Two independent standard normals for each cell and stream, `(cells, batch, m)` each."""
    cells = cells[:, None, None]
    uniform = _shift_right(splitmix64(seeds, 2 * cells), 11).to(dtype).add_(0.5).mul_(2.0**-53)
    radius = uniform.log_().mul_(-2).sqrt_()
    angle = splitmix64(seeds, 2 * cells + 1).to(dtype).mul_(math.pi * 2.0**-63)
    second = angle.sin().mul_(radius) if both else None
    return angle.cos_().mul_(radius), second


def _shift_right(z: Tensor, bits: int) -> Tensor:
    # `>>` copies the sign bit in; the mask clears it again.
    return (z >> bits).bitwise_and_(2 ** (64 - bits) - 1)
