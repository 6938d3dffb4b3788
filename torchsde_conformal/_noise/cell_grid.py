"""Where the cells of a Brownian motion lie, and their aggregates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import finite_number
from .increments import BLOCK_ELEMENTS, Cells, Increments


class Grid(NamedTuple):
    """Cell `k` spans `t0 + k * dt` to `t0 + (k + 1) * dt`."""

    name: str
    t0: float
    dt: float
    rounding: float  # the precision in which `t0` and `dt` were given
    size: tuple[int, ...]
    device: torch.device
    cells: Callable[[int, int, torch.dtype], Cells | Increments]  # of (first, count, dtype)
    is_lazy: bool  # whether those are `Cells`, which take no memory

    def locate(self, t: float, rounding: float, additions: int | None = None) -> int:
        """The index of the grid point at `t`, which was computed at the precision `rounding`.

        torchsde's solvers add up their steps, so by default `t` may be a sum over all its cells.
        """
        position = (finite_number("t", t) - self.t0) / self.dt
        index = round(position)
        extent = max(abs(t), abs(self.t0)) / self.dt
        roundings = 2 + (abs(index) if additions is None else additions)
        drift = max(rounding, self.rounding) * extent * roundings
        once_in_float32 = min(torch.finfo(torch.float32).eps * extent, 1e-3)
        if index < 0 or abs(position - index) > min(max(drift, once_in_float32), 0.25):
            raise ValueError(
                f"{self.name} was asked for t={t}, which is not on its grid t0 + k * dt with "
                f"t0={self.t0}, dt={self.dt} and k >= 0. Use steps and output times on the "
                "grid (and float64 `ts` for a long run of torchsde's own solvers), or a "
                "torchsde.BrownianInterval, which takes any time."
            )
        return index

    def aggregate(
        self, first: int, last: int, dtype: torch.dtype, *, area: bool
    ) -> tuple[Tensor, Tensor | None]:
        W = torch.zeros(self.size, dtype=dtype, device=self.device)
        U = torch.zeros_like(W) if area else None
        block = max(1, BLOCK_ELEMENTS // max(1, W.numel()))
        for start in range(first, last, block):
            count = min(block, last - start)
            cells = self.cells(start, count, dtype).realise(count, area)
            W += cells.W.sum(0)
            if U is not None and cells.H is not None:
                # An increment counts in U for the time from its cell's centre to the end.
                remaining = last - start - 0.5 - torch.arange(count, dtype=dtype, device=W.device)
                U += self.dt * (cells.H + remaining[:, None, None] * cells.W).sum(0)
        return W, U
