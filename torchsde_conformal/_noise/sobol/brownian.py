"""A Brownian motion whose paths are scrambled Sobol points."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch

from ..._arguments import finite_number, rounding_of
from ..grid import BrownianOnGrid
from ..increments import Increments
from .modes import count_dimensions
from .path import ModalPath
from .points import SobolPoints, to_normals


class SobolBrownian(BrownianOnGrid):
    """Like `GridBrownian`, but its paths spread evenly, so that a mean over them is more accurate.

    Each path is exactly a Brownian motion with space-time Lévy area. The paths are not independent
    of each other, so take error bars from several seeds, as `expectation` does. A power of two of
    paths is best.

    Args:
        dt: The width of a cell. `conformal4` needs half its step or finer.
        t1: The end of the paths. They gain most if the solve ends there too.
        size: `(batch, m)`, for `m` noise channels.
        t0: The start of the grid.
        seed: Any integer; it picks the scrambling. `None` draws one from torch's global generator.
        dtype: float32 or float64. Both give the same path, up to rounding.
        device: Where the noise is kept.
        first_path: The index of the first path, so that a shard of a batch gets the noise that it
            would have had in the whole.
    """

    def __init__(
        self,
        *,
        dt: float,
        t1: float,
        size: Sequence[int],
        t0: float = 0.0,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        first_path: int = 0,
    ) -> None:
        super().__init__(
            dt=dt, size=size, t0=t0, seed=seed, dtype=dtype, device=device, first_path=first_path
        )
        self._t1 = finite_number("t1", t1)
        if self._t1 <= self._t0:
            raise ValueError(f"`t1` must exceed `t0`, got t1={self._t1} and t0={self._t0}.")
        # A `t1` that passes a grid point by rounding alone must not add a cell.
        extent = max(abs(self._t0), abs(self._t1)) / self._dt
        slack = min(4 * max(self._rounding, rounding_of(t1)) * extent, 0.25)
        self._length = max(1, math.ceil((self._t1 - self._t0) / self._dt - slack))
        self._dimensions = count_dimensions(self._length, self.shape[1])
        self._points = SobolPoints(max(1, self._dimensions), self._seed)

    def __repr__(self) -> str:
        return (
            f"SobolBrownian(dt={self._dt}, t1={self._t1}, size={self.shape}, t0={self._t0}, "
            f"seed={self._seed}, dtype={self._dtype}, device='{self.device}', "
            f"first_path={self._first_path})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_path"}

    def _cells(self, first: int, count: int, dtype: torch.dtype) -> Increments:
        if first + count > self._length:
            raise ValueError(
                f"SobolBrownian was asked for noise beyond its end, t1={self._t1}. Give it a `t1` "
                "that is no earlier than the last time of the solve."
            )
        W, H = self._path.increments(first, count)
        return Increments(W.to(dtype), None if H is None else H.to(dtype))

    @functools.cached_property
    def _path(self) -> ModalPath:
        # What is first asked for in inference mode may later serve a gradient.
        with torch.inference_mode(False):
            points = self._points.centred(self._first_path, self.shape[0])[: self._dimensions]
            return ModalPath(to_normals(points), self._seeds, self._length, self._dt, self._dtype)
