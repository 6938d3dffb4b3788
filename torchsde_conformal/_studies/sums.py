"""Running sums of a long time series, in memory that does not grow."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arguments import finite_number, integer, positive_number
from .arguments import steps_until
from .statistics import RunningMoments


class Sampling(NamedTuple):
    h: float
    steps: int
    burnt: int
    every: int

    @staticmethod
    def of(*, t1: Any, dt: Any, burn_in: Any, every: Any) -> "Sampling":
        h, steps = positive_number("dt", dt), steps_until(t1, dt)
        duration = finite_number("burn_in", burn_in)
        burnt = steps_until(burn_in, dt, ("burn_in", "dt")) if duration > 0 else 0
        if duration < 0 or burnt >= steps:
            raise ValueError(
                f"`burn_in` must be zero or more, and end at least one step before "
                f"t1={steps * h:g}, got {duration}. Shorten it, or give a later `t1`."
            )
        if integer("every", every, at_least=1) > steps - burnt:
            raise ValueError(
                f"`every` must not exceed the {steps - burnt} steps after the burn-in, got "
                f"{every}. Lower it, or give a later `t1`."
            )
        return Sampling(h, steps, burnt, int(every))

    @property
    def interval(self) -> float:
        return self.every * self.h

    def within(self, chunk: range) -> range:
        """After how many of the steps in `chunk` each of its samples falls."""
        earlier = max(chunk.start - self.burnt, 0) // self.every
        first = self.burnt + (earlier + 1) * self.every - chunk.start
        return range(first, len(chunk) + 1, self.every)


_CURVE_BLOCKS = 1024
_PATH_BLOCKS = 128
# So many paths give an error bar from their differences alone, and need few blocks each.
_CROWD, _CROWD_BLOCKS = 1024, 16
# A variance that is less than this share of the mean square would lose too many digits.
_LEAST_SHARE = 1e-3
# NumPy is quick only on long rows, so up to this many times are laid side by side.
_SIDE_BY_SIDE = 32


class Blocks(NamedTuple):
    """Sums over consecutive blocks of `width` samples. When all are full, neighbours merge."""

    sums: Tensor
    width: int = 1

    def widened(self, samples: int) -> "Blocks":
        """With room for that many."""
        sums, width = self
        while samples > len(sums) * width:
            merged = sums[::2] + sums[1::2]
            sums, width = torch.cat([merged, torch.zeros_like(merged)]), 2 * width
        return Blocks(sums, width)

    def extended(self, samples: np.ndarray, seen: int, unit: int = 1) -> "Blocks":
        """Add `samples`, which follow `seen` earlier ones. Each may be the sum of `unit`."""
        sums, width = self.widened((seen // unit + len(samples)) * unit)
        additions, totals = _grouped(samples, seen // unit, width // unit), sums.numpy().copy()
        totals[seen // width :][: len(additions)] += additions
        return Blocks(torch.from_numpy(totals), width)


class Digest(NamedTuple):
    """Of a chunk's samples `(times, paths, observables)`.

    NumPy makes it. torch's threads would spin for a while after, and slow down the kernel's.
    """

    spread: RunningMoments
    sums: np.ndarray  # over groups of `unit` samples, which no block divides
    unit: int

    @property
    def totals(self) -> np.ndarray:
        return np.einsum("tpk->tk", self.sums)


class Progress(NamedTuple):
    """All that a long run knows after `step` steps. It is never changed, only replaced."""

    step: int
    y: Tensor
    carried: tuple[Tensor, ...]
    spread: RunningMoments  # of each path's samples: (paths, observables)
    blocks: Blocks  # of each path's samples: (blocks, paths, observables)
    curve: Blocks  # of the sum over all workers' paths: (blocks, observables)

    @staticmethod
    def at_start(y0: Tensor, observables: int) -> "Progress":
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(*shape, observables, dtype=torch.float64, device="cpu")

        paths = len(y0)
        return Progress(
            step=0,
            y=y0.cpu(),
            carried=(),
            spread=RunningMoments(0, zeros(paths), zeros(paths)),
            blocks=Blocks(zeros(_PATH_BLOCKS if paths < _CROWD else _CROWD_BLOCKS, paths)),
            curve=Blocks(zeros(_CURVE_BLOCKS)),
        )

    @np.errstate(all="ignore")
    def digest(self, samples: np.ndarray) -> Digest:
        unit = self.curve.widened(self.spread.size + len(samples)).width
        sums = _grouped(samples, self.spread.size, unit)
        mean = sums.sum(0) / len(samples)
        raw = _sum_of_squares(samples)
        squares = raw - len(samples) * mean**2
        if not (squares >= _LEAST_SHARE * raw).all():
            squares = _sum_of_squares(samples - mean)
        return Digest(
            RunningMoments(len(samples), *map(torch.from_numpy, (mean, squares))), sums, unit
        )

    @np.errstate(all="ignore")
    def with_samples(self, digest: Digest, totals: np.ndarray) -> "Progress":
        """Add these paths' samples, and the `totals` of all workers' digests."""
        seen = self.spread.size
        return self._replace(
            spread=self.spread.merged(digest.spread),
            blocks=self.blocks.extended(digest.sums, seen, digest.unit),
            curve=self.curve.extended(totals, seen, digest.unit),
        )

    def part(self, rows: slice, device: torch.device | str) -> "Progress":
        """A copy of some paths, with their states on `device`."""
        size, mean, squares = self.spread
        return self._replace(
            y=self.y[rows].to(device, copy=True),
            carried=tuple(x[rows].to(device, copy=True) for x in self.carried),
            spread=RunningMoments(size, mean[rows].clone(), squares[rows].clone()),
            blocks=Blocks(self.blocks.sums[:, rows].clone(), self.blocks.width),
        )

    @staticmethod
    def joined(parts: Sequence["Progress"]) -> "Progress":
        first = parts[0]
        return first._replace(
            y=torch.cat([part.y for part in parts]),
            carried=tuple(map(torch.cat, zip(*(part.carried for part in parts), strict=True))),
            spread=RunningMoments(
                first.spread.size,
                torch.cat([part.spread.mean for part in parts]),
                torch.cat([part.spread.squares for part in parts]),
            ),
            blocks=Blocks(torch.cat([part.blocks.sums for part in parts], 1), first.blocks.width),
        )


def _grouped(samples: np.ndarray, seen: int, width: int) -> np.ndarray:
    """Sums over groups of `width`, counted from the first of `seen` earlier samples."""
    if width == 1:
        return samples
    head, rest = np.split(samples, [-seen % width])
    whole, tail = np.split(rest, [len(rest) // width * width])
    parts = head[None], whole.reshape(-1, width, *samples.shape[1:]), tail[None]
    return np.concatenate([np.einsum("gts...->gs...", _in_rows(x)).sum(1) for x in parts if x.size])


def _sum_of_squares(samples: np.ndarray) -> np.ndarray:
    (wide,) = _in_rows(samples[None])
    return np.einsum("tspk,tspk->spk", wide, wide).sum(0)


def _in_rows(groups: np.ndarray) -> np.ndarray:
    """With the second axis split in two."""
    side = math.gcd(groups.shape[1], _SIDE_BY_SIDE)
    return groups.reshape(len(groups), -1, side, *groups.shape[2:])
