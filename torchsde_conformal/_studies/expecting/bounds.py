"""Bounds on the sampling error and on the bias. Tensors run along the observables."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

SCRAMBLINGS = 16
# Student's t for 15 degrees of freedom, at 99% rather than 95%: a run stops when its bound is
# small, which favours the moments when the scramblings agree by chance.
QUANTILE = 2.947

_MARGIN = 1.5
# What one halving may leave of the bias. No order above one is relied on, since a kink can hide
# behind a smooth error for many halvings.
_LEAST_RATE, _MOST_RATE = 0.5, 0.9
_STEEPEST_FALL = 1 / 8


class Measured(NamedTuple):
    mean: Tensor
    stderr: Tensor

    @property
    def at_least(self) -> Tensor:
        return (self.mean.abs() - 2 * self.stderr).clamp_min(0)

    @property
    def at_most(self) -> Tensor:
        return self.mean.abs() + 2 * self.stderr


class Bias(NamedTuple):
    bound: Tensor
    certain: Tensor  # the part that no number of paths would remove
    per_stderr: Tensor  # how `bound` grows with the standard error of the last change


def bias_after(changes: Sequence[Measured], rounding: Tensor) -> Bias:
    """The sum of all the changes that further halvings would bring, from the last two or three."""
    *earlier, previous, last = changes
    is_seen = last.at_least > rounding
    observed = last.mean.abs() / (previous.mean.abs() + previous.stderr)
    rate = torch.where(is_seen, observed, 0).clamp(_LEAST_RATE, _MOST_RATE)
    factor = _MARGIN * rate / (1 - rate)

    # A change can be small by chance, where errors of two orders cancel.
    fall = torch.full_like(rate, _LEAST_RATE)
    if earlier:
        seen_before = previous.at_most / earlier[-1].at_least
        fall = (2 * seen_before).nan_to_num(_LEAST_RATE).clamp(_STEEPEST_FALL, _LEAST_RATE)
    foreseen = fall * previous.at_least
    return Bias(
        bound=factor * torch.maximum(last.at_most, foreseen),
        certain=factor * torch.maximum(last.at_least, foreseen),
        per_stderr=2 * factor,
    )


def sampling_error(stderrs: Tensor) -> Tensor:
    """Of a sum of independent terms, which lie along the first axis."""
    return QUANTILE * torch.linalg.vector_norm(stderrs, dim=0)
