"""What the paths of one term have shown so far."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..spread import Spread

_TIES_SOUGHT_IN = 256


class Term(NamedTuple):
    """The observables after `steps` steps; if coupled, less those after half as many."""

    steps: int
    is_coupled: bool

    @property
    def cost(self) -> int:
        """The steps that one path takes."""
        return self.steps + self.steps // 2 * self.is_coupled


class Samples(NamedTuple):
    """A summary of numbers `(points, scramblings, observables)`."""

    spread: Spread  # over each scrambling's points
    lowest: Tensor
    highest: Tensor

    @staticmethod
    def of(numbers: Tensor) -> "Samples":
        return Samples(Spread.of(numbers), numbers.amin((0, 1)), numbers.amax((0, 1)))

    def merged(self, other: "Samples") -> "Samples":
        return Samples(
            self.spread.merged(other.spread),
            torch.minimum(self.lowest, other.lowest),
            torch.maximum(self.highest, other.highest),
        )

    @property
    def mean(self) -> Tensor:
        return self.spread.mean.mean(0)

    @property
    def stderr(self) -> Tensor:
        """Of `mean`. Only whole scramblings are independent of each other."""
        return Spread.of(self.spread.mean).stderr

    @property
    def variance(self) -> Tensor:
        """Of a single path."""
        return self.spread.squares.mean(0) / self.spread.size + self.spread.mean.var(0)

    @property
    def largest_deviation(self) -> Tensor:
        return torch.maximum(self.highest - self.mean, self.mean - self.lowest)


class Tally(NamedTuple):
    samples: Samples  # of the term itself
    values: Samples  # of the observables at its finer step
    has_plateau: Tensor  # whether many paths give an observable the very same value

    @staticmethod
    def of(values: Tensor, changes: Tensor | None = None) -> "Tally":
        ordered = values[:_TIES_SOUGHT_IN].flatten(0, 1)[:_TIES_SOUGHT_IN].sort(0).values
        has_plateau = (ordered.diff(dim=0) == 0).sum(0) > len(ordered) / 4
        summary = Samples.of(values)
        return Tally(summary if changes is None else Samples.of(changes), summary, has_plateau)

    def merged(self, other: "Tally") -> "Tally":
        return Tally(
            self.samples.merged(other.samples),
            self.values.merged(other.values),
            self.has_plateau | other.has_plateau,
        )

    def uncoupled(self) -> "Tally":
        return self._replace(samples=self.values)

    @property
    def points(self) -> int:
        """In each scrambling."""
        return self.samples.spread.size

    @property
    def paths(self) -> int:
        return self.points * len(self.samples.spread.mean)
