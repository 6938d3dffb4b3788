"""Brownian motions on a grid, for any fixed-step solver."""

import abc
from collections.abc import Sequence
from typing import Any

import torch
import torchsde
from torch import Tensor

from .._arguments import finite_number, integer, positive_number, rounding_of
from .._compat import outside_dynamo
from .cell_grid import Grid
from .increments import Cells, Increments
from .splitmix import draw_seed, stream_seeds


class BrownianOnGrid(torchsde.BaseBrownian):
    """All but the cells themselves. The attributes' names are fixed by stored pickles."""

    def __init__(
        self,
        *,
        dt: float,
        size: Sequence[int],
        t0: float = 0.0,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        first_path: int = 0,
    ) -> None:
        if not isinstance(size, Sequence) or len(size) != 2:
            raise ValueError(f"`size` must be (batch, noise channels), got {size!r}.")
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"`dtype` must be torch.float32 or torch.float64, got {dtype}.")
        batch, channels = (integer("size", length, at_least=0) for length in size)
        self._dt = positive_number("dt", dt)
        self._t0 = finite_number("t0", t0)
        self._rounding = max(rounding_of(dt), rounding_of(t0))
        self._first_path = integer("first_path", first_path, at_least=0)
        self._seed = draw_seed() if seed is None else integer("seed", seed)
        self._dtype = dtype or torch.get_default_dtype()
        device = torch.empty(0, device=device).device
        self._seeds = stream_seeds(self._seed, (batch, channels), self._first_path, device)

    @outside_dynamo
    def __call__(
        self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        """The increment over `[ta, tb]`, or over `[t0, ta]` without `tb`.

        With `return_U`, also the integral of `W(t) - W(ta)` over that interval.
        """
        if return_A:
            raise ValueError(
                f"{type(self).__name__} has only the space-time Lévy area, got `return_A=True`. "
                'Use a torchsde.BrownianInterval with levy_area_approximation="foster".'
            )
        if tb is None:
            ta, tb = self._t0, ta
        grid = self._grid()
        first, last = (grid.locate(float(t), rounding_of(t)) for t in (ta, tb))
        if first > last:
            raise ValueError(f"`ta` must not exceed `tb`, got {float(ta)} and {float(tb)}.")
        W, U = grid.aggregate(first, last, self._dtype, area=return_U)
        return W if U is None else (W, U)

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._seeds.device

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._seeds.shape)

    @property
    def levy_area_approximation(self) -> str:
        return "space-time"

    @abc.abstractmethod
    def _cells(self, first: int, count: int, dtype: torch.dtype) -> Cells | Increments:
        """The increments of `count` cells, from number `first` on."""

    def _grid(self) -> Grid:
        place = self._t0, self._dt, self._rounding, self.shape, self.device
        return Grid(type(self).__name__, *place, self._cells, isinstance(self, GridBrownian))


class GridBrownian(BrownianOnGrid):
    """A Brownian motion with space-time Lévy area, on the grid `t0 + k * dt`.

    Each cell is a pure function of the seed, the path, the channel and the cell's index. So it
    takes constant memory, has no end time, and answers queries in any order. A query over several
    cells returns their exact aggregate, so that all step sizes see the same path.

    Args:
        dt: The width of a cell. `conformal4` needs half its step or finer.
        size: `(batch, m)`, for `m` noise channels.
        t0: The start of the grid.
        seed: Any integer. `None` draws one from torch's global generator.
        dtype: float32 or float64. Both give the same path, up to rounding.
        device: Where the noise is made.
        first_path: The index of the first path, so that a shard of a batch gets the noise that it
            would have had in the whole.
    """

    def __repr__(self) -> str:
        return (
            f"GridBrownian(dt={self._dt}, size={self.shape}, t0={self._t0}, seed={self._seed}, "
            f"dtype={self._dtype}, device='{self.device}', first_path={self._first_path})"
        )

    def _cells(self, first: int, count: int, dtype: torch.dtype) -> Cells:
        return Cells.of(self._seeds, first, self._dt, dtype)


def grid_of(bm: torchsde.BaseBrownian) -> Grid | None:
    """The grid of `bm`, unless it has none or a subclass answers queries in its own way."""
    return bm._grid() if type(bm).__call__ is BrownianOnGrid.__call__ else None
