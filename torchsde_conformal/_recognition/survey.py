"""What only `explain` asks of a plain model, since it changes the order but not the steps."""

import torch
from torch import Tensor

from .._model.calls import probe_direction
from .coefficients import FAST, DriftReader
from .guess import Guess
from .probes import agree


@torch.no_grad()
def holds_farther_out(guess: Guess, t: Tensor, y: Tensor) -> bool:
    """Whether the friction and the noise are those of `y` at a few times its size too."""
    prober, (layout, _, _, scale, terms, *_) = guess.prober, guess.structure
    drift, direction = DriftReader.of(prober, layout, scale, terms), probe_direction(y, seed=0)
    with prober.isolated(y.device):
        moves = (prober.f(t, y + scale / 1024 * direction) != 0).any(0)  # unlike a label
        slopes, kick = drift.slopes(t, y, 1.0, FAST)[1], prober.kick(t, y)
        for distance in (1, -1, 4, -4, 16, -16):
            far = y + distance * scale * moves * direction
            (rates, far_slopes), far_kick = drift.slopes(t, far, 1.0, FAST), prober.kick(t, far)
            size = 16 * (slopes.abs().amax(-1, True) + (rates.abs() + drift.terms) / FAST)
            if (~agree(far_slopes, slopes, size) & far_slopes.isfinite()).any():
                return False
            if (~agree(far_kick, kick, kick.abs().amax(-1, True)) & far_kick.isfinite()).any():
                return False
    return True


@torch.no_grad()
def noise_commutes(guess: Guess, t: Tensor, y: Tensor) -> bool:
    """Whether no channel reads a column that another channel moves."""
    prober, scale, dynamics = guess.prober, guess.structure.scale, guess.prober.dynamics
    if dynamics.channels == 1:
        return True
    y = y + scale / 64 * probe_direction(scale, seed=0)
    columns = torch.arange(y.shape[1]).to(y.device)
    groups = [columns >= 0]
    if dynamics.is_diagonal:  # any two columns are on different sides of one of these
        groups = [columns >> k & 1 == x for k in range(y.shape[1].bit_length()) for x in (0, 1)]
    with prober.isolated(y.device):
        kick = prober.kick(t, y)
        for group in groups:
            changed = prober.kick(t, y + scale / 64 * (group & (kick != 0))) != kick
            if (changed & ~group if dynamics.is_diagonal else changed).any():
                return False
    return True
