"""Means and variances that can be merged, and the distributions behind intervals and tests."""

from typing import NamedTuple

import torch
from torch import Tensor


def on_host(x: Tensor) -> Tensor:
    """Statistics are kept in float64 on the CPU, because not every device has float64."""
    return x.detach().cpu().to(torch.float64)


class RunningMoments(NamedTuple):
    """Holds squares about the mean, so that a large offset cannot cancel the variance away."""

    size: int
    mean: Tensor
    squares: Tensor

    @staticmethod
    def of(samples: Tensor) -> "RunningMoments":
        """Summarise along the first axis."""
        mean = samples.mean(0)
        return RunningMoments(len(samples), mean, (samples - mean).square_().sum(0))

    def merged(self, other: "RunningMoments") -> "RunningMoments":
        size, gap = self.size + other.size, other.mean - self.mean
        between = gap**2 * (self.size * other.size / size)
        mean = self.mean + gap * (other.size / size)
        return RunningMoments(size, mean, self.squares + other.squares + between)

    @property
    def stderr(self) -> Tensor:
        """The standard error of the mean of independent samples. NaN for a single one."""
        return (self.squares / (self.size * (self.size - 1.0))).sqrt()


class JointMoments(NamedTuple):
    """Like `RunningMoments`, with the products between all pairs along the last axis."""

    size: int
    mean: Tensor
    products: Tensor

    @staticmethod
    def of(samples: Tensor) -> "JointMoments":
        mean = samples.mean(0)
        deviations = (samples - mean).movedim(0, -1)
        return JointMoments(len(samples), mean, deviations @ deviations.mT)

    def merged(self, other: "JointMoments") -> "JointMoments":
        size, gap = self.size + other.size, other.mean - self.mean
        between = gap[..., None] * gap[..., None, :] * (self.size * other.size / size)
        mean = self.mean + gap * (other.size / size)
        return JointMoments(size, mean, self.products + other.products + between)

    @property
    def covariance(self) -> Tensor:
        """Of the means of independent samples. NaN for a single one."""
        return self.products / (self.size * (self.size - 1.0))


NORMAL_95 = 1.959963984540054


def student_quantile(freedom: float, confidence: float = 0.95) -> float:
    """How many estimated standard errors each side of a mean give this confidence."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + confidence) / 2))


def chi_squared_tail(freedom: float, value: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, value))
