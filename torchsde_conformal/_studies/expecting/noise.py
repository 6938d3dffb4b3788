"""The Brownian motions that `expectation` runs on."""

import torch
from torch import Tensor

from ..._noise.grid import BrownianOnGrid
from ..._noise.increments import Increments
from ..._noise.sobol.modes import count_dimensions
from ..._noise.sobol.path import ModalPath
from ..._noise.sobol.points import SobolPoints, to_normals
from ..._noise.splitmix import stream_seeds
from .ensemble import Ensemble


class Scramblings:
    """Independent scramblings for runs of `steps` steps, which a batch takes side by side."""

    def __init__(self, ensemble: Ensemble, steps: int, count: int, seed: int) -> None:
        self._ensemble, self._cells = ensemble, steps * ensemble.noise_intervals
        self._modes = count_dimensions(self._cells, ensemble.channels)
        self._picks_start = len(ensemble.y0) > 1
        self._seed, *seeds = stream_seeds(seed, (1, 1 + count), steps, torch.device("cpu"))[
            0
        ].tolist()
        self._points = [SobolPoints(max(1, self._picks_start + self._modes), s) for s in seeds]

    def paths(self, points: range) -> tuple[Tensor, BrownianOnGrid]:
        """Each path's place among the starts, from 0 to 1, and its noise."""
        centred = torch.cat([s.centred(points.start, len(points)) for s in self._points], dim=1)
        places, modes = (centred[0] + 1) / 2, centred[int(self._picks_start) :][: self._modes]
        first_path = points.start * len(self._points)
        return places, _Modal(
            self._ensemble, to_normals(modes), self._cells, self._seed, first_path
        )


class _Modal(BrownianOnGrid):
    def __init__(
        self, ensemble: Ensemble, modes: Tensor, cells: int, seed: int, first_path: int
    ) -> None:
        y0, dt, size = ensemble.y0, ensemble.t1 / cells, (modes.shape[1], ensemble.channels)
        super().__init__(
            dt=dt, size=size, seed=seed, dtype=y0.dtype, device=y0.device, first_path=first_path
        )
        self._path = ModalPath(modes, self._seeds, cells, dt, y0.dtype)

    def __repr__(self) -> str:
        return f"Sobol paths of size {self.shape}"

    def _cells(self, first: int, count: int, dtype: torch.dtype) -> Increments:
        return self._path.increments(first, count)
