"""Means and variances that can be merged."""

from typing import NamedTuple

import torch
from torch import Tensor


def on_host(x: Tensor) -> Tensor:
    """Statistics are kept in float64 on the CPU, because not every device has float64."""
    return x.detach().cpu().to(torch.float64)


class Spread(NamedTuple):
    """Holds squares about the mean, so that a large offset cannot cancel the variance away."""

    size: int
    mean: Tensor
    squares: Tensor

    @staticmethod
    def of(samples: Tensor) -> "Spread":
        """Summarise along the first axis."""
        mean = samples.mean(0)
        return Spread(len(samples), mean, (samples - mean).square_().sum(0))

    def merged(self, other: "Spread") -> "Spread":
        size, gap = self.size + other.size, other.mean - self.mean
        between = gap**2 * (self.size * other.size / size)
        mean = self.mean + gap * (other.size / size)
        return Spread(size, mean, self.squares + other.squares + between)

    @property
    def stderr(self) -> Tensor:
        """The standard error of the mean of independent samples. NaN for a single one."""
        return (self.squares / (self.size * (self.size - 1.0))).sqrt()


class JointSpread(NamedTuple):
    """Like `Spread`, with the products between all pairs along the last axis."""

    size: int
    mean: Tensor
    products: Tensor

    @staticmethod
    def of(samples: Tensor) -> "JointSpread":
        mean = samples.mean(0)
        deviations = (samples - mean).movedim(0, -1)
        return JointSpread(len(samples), mean, deviations @ deviations.mT)

    def merged(self, other: "JointSpread") -> "JointSpread":
        size, gap = self.size + other.size, other.mean - self.mean
        between = gap[..., None] * gap[..., None, :] * (self.size * other.size / size)
        mean = self.mean + gap * (other.size / size)
        return JointSpread(size, mean, self.products + other.products + between)

    @property
    def covariance(self) -> Tensor:
        """Of the means of independent samples. NaN for a single one."""
        return self.products / (self.size * (self.size - 1.0))
