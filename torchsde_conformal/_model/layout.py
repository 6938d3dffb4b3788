"""Which columns of the user's state are what."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

Columns = Sequence[int]


@dataclass(frozen=True)
class Layout:
    """The steps get as many positions as momenta, so the shorter side is padded with zeros."""

    positions: Columns
    momenta: Columns
    integrals: Columns
    shape: tuple[int, ...] | None = None  # of one path's positions, if the user gave them one

    @staticmethod
    @lru_cache
    def packed(d: int, integrals: int, shape: tuple[int, ...]) -> "Layout":
        return Layout(range(d), range(d, 2 * d), range(2 * d, 2 * d + integrals), shape)

    @cached_property
    def dimension(self) -> int:
        return max(len(self.positions), len(self.momenta))

    @property
    def width(self) -> int:
        return len(self.positions) + len(self.momenta) + len(self.integrals)

    def split(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Positions and momenta, `(..., dimension)` each, and the integrals if there are any."""
        return self.q_of(y), self.p_of(y), self.z_of(y)

    def q_of(self, y: Tensor) -> Tensor:
        return self._padded(y[..., self._indices[0]])

    def p_of(self, y: Tensor) -> Tensor:
        return self._padded(y[..., self._indices[1]])

    def z_of(self, y: Tensor) -> Tensor | None:
        return y[..., self._indices[2]] if self.integrals else None

    def join(self, q: Tensor, p: Tensor, z: Tensor | None = None) -> Tensor:
        """The inverse of `split`. Integrals that are not given are zero."""
        if len(self.positions) != len(self.momenta):
            q, p = q[..., : len(self.positions)], p[..., : len(self.momenta)]
        if z is None and self.integrals:
            z = q.new_zeros(*q.shape[:-1], len(self.integrals))
        joined = torch.cat([q, p] if z is None else [q, p, z], dim=-1)
        return joined if self._order is None else joined[..., self._order]

    def unpack(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Positions and momenta as the user knows them."""
        q, p = y[..., self._indices[0]], y[..., self._indices[1]]
        if self.shape is None:
            return q, p
        return q.reshape(*y.shape[:-1], *self.shape), p.reshape(*y.shape[:-1], *self.shape)

    def _padded(self, x: Tensor) -> Tensor:
        missing = self.dimension - x.shape[-1]
        return pad(x, (0, missing)) if missing else x

    @cached_property
    def _indices(self) -> list[slice | Tensor]:
        return [as_index(columns) for columns in (self.positions, self.momenta, self.integrals)]

    @cached_property
    def _order(self) -> Tensor | None:
        if self.shape is not None:
            return None
        order = np.argsort([*self.positions, *self.momenta, *self.integrals])
        return None if (np.diff(order) == 1).all() else torch.from_numpy(order)


def as_index(columns: Columns) -> slice | Tensor:
    """A slice where one will do, since it copies nothing."""
    if isinstance(columns, range):
        return slice(columns.start, columns.stop, columns.step)
    gaps = np.unique(np.diff(columns)).tolist() or [1]
    if len(columns) and len(gaps) == 1 and gaps[0] > 0:
        return slice(columns[0], columns[-1] + 1, gaps[0])
    return torch.from_numpy(np.array(columns, dtype=np.int64))
