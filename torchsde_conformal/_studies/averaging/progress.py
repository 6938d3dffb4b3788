"""Running sums of a long time series, in memory that does not grow."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..spread import Spread

_CURVE_BLOCKS = 1024
_PATH_BLOCKS = 128
# So many paths give an error bar from their differences alone, and need few blocks each.
_CROWD, _CROWD_BLOCKS = 1024, 16


class Blocks(NamedTuple):
    """Sums over consecutive blocks of `width` samples. When all are full, neighbours merge."""

    sums: Tensor
    width: int = 1

    def extended(self, samples: Tensor, seen: int) -> "Blocks":
        """Add `samples`, which follow `seen` earlier ones."""
        sums, width = self.sums.clone(), self.width
        while seen + len(samples) > len(sums) * width:
            merged = sums[::2] + sums[1::2]
            sums, width = torch.cat([merged, torch.zeros_like(merged)]), 2 * width
        block, filled = divmod(seen, width)
        head, rest = samples[: width - filled], samples[width - filled :]
        whole = len(rest) // width
        sums[block] += head.sum(0)
        sums[block + 1 : block + 1 + whole] = (
            rest[: whole * width].unflatten(0, (whole, width)).sum(1)
        )
        if len(rest) % width:
            sums[block + 1 + whole] = rest[whole * width :].sum(0)
        return Blocks(sums, width)


class Progress(NamedTuple):
    """All that a long run knows after `step` steps. It is never changed, only replaced."""

    step: int
    y: Tensor
    carried: tuple[Tensor, ...]
    spread: Spread  # of each path's samples: (paths, observables)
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
            spread=Spread(0, zeros(paths), zeros(paths)),
            blocks=Blocks(zeros(_PATH_BLOCKS if paths < _CROWD else _CROWD_BLOCKS, paths)),
            curve=Blocks(zeros(_CURVE_BLOCKS)),
        )

    def with_samples(self, samples: Tensor, totals: Tensor) -> "Progress":
        """Add these paths' `samples`, and the `totals` over all paths at the same times."""
        seen = self.spread.size
        return self._replace(
            spread=self.spread.merged(Spread.of(samples)),
            blocks=self.blocks.extended(samples, seen),
            curve=self.curve.extended(totals, seen),
        )

    def part(self, rows: slice, device: torch.device | str) -> "Progress":
        """A copy of some paths, with their states on `device`."""
        size, mean, squares = self.spread
        return self._replace(
            y=self.y[rows].to(device, copy=True),
            carried=tuple(x[rows].to(device, copy=True) for x in self.carried),
            spread=Spread(size, mean[rows].clone(), squares[rows].clone()),
            blocks=Blocks(self.blocks.sums[:, rows].clone(), self.blocks.width),
        )

    @staticmethod
    def joined(parts: Sequence["Progress"]) -> "Progress":
        first = parts[0]
        return first._replace(
            y=torch.cat([part.y for part in parts]),
            carried=tuple(map(torch.cat, zip(*(part.carried for part in parts), strict=True))),
            spread=Spread(
                first.spread.size,
                torch.cat([part.spread.mean for part in parts]),
                torch.cat([part.spread.squares for part in parts]),
            ),
            blocks=Blocks(torch.cat([part.blocks.sums for part in parts], 1), first.blocks.width),
        )
