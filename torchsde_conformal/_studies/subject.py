"""The model and the starts that a study was given, and runs of any of those paths."""

from functools import cached_property
from typing import Any

import torch
import torchsde
from torch import Tensor

from .._backends.interface import Observer
from .._binding import bind
from .._containers import tensors_of
from .._model.bound import BoundModel
from .._model.state import check_state
from .._modes import solver_modes
from .._noise.grid import GridBrownian
from .._options import Options
from .._run.run import Run
from .._schemes import SCHEMES
from .._steppers import noise_intervals, stepper_for
from .._steppers.langevin import check_model
from .._timeline import Timeline
from .shards import PathShard, Rows, couples_rows

SAMPLED_PATHS = 13


class Subject:
    def __init__(self, sde: Any, y0: Tensor, t1: float, name: str = "y0") -> None:
        check_state(name, y0)
        if len(y0) == 0:
            raise ValueError(f"`{name}` must hold at least one path, got shape {tuple(y0.shape)}.")
        with torch.inference_mode(False):
            self.sde, self.y0, self.t1 = sde, y0.detach().clone(), t1
        self.model = bind(sde, self.y0, (0.0, t1), name=name)
        self._marches: dict[Any, Run] = {}

    def check(self, *, needs_jacobian: bool = False, rows: slice | None = None) -> None:
        """Refuse a model that no method could solve, or that has no Jacobian."""
        model = self.model if rows is None else self._bound(PathShard(rows), "")
        with solver_modes(self.y0.device), torch.no_grad():
            scheme = SCHEMES["conformal4"] if needs_jacobian else None
            check_model(model, self.y0[rows or slice(None)], (0.0, self.t1), scheme)

    @cached_property
    def differs_by_path(self) -> bool:
        """Whether the paths have coefficients of their own."""
        given = tensors_of(tuple(self.model.coefficients.given_at(self.t1 / 2).values()))
        return any(len(x) > 1 and not (x == x[:1]).all() for x in given)

    def couples_paths(self, most: int = SAMPLED_PATHS) -> bool:
        """As seen on the first few paths, if the model can take those alone."""
        shard = PathShard(slice(0, min(most, len(self.y0))))
        model, y = self._bound(shard, ""), self.y0[shard.rows]
        model, y = (self.model, self.y0) if shard.is_padded else (model, y)
        with solver_modes(y.device):
            t = model.time_like.new_tensor(0.618 * self.t1)
            return couples_rows(lambda y: model.f(t, y), y)

    def grid(self, rows: slice, method: str, h: float, seed: int) -> GridBrownian:
        """The coarsest noise on which `method` can take steps of `h`."""
        y = self.y0[rows]
        return GridBrownian(
            dt=h / noise_intervals(method),
            size=(len(y), self.model.channels.count),
            seed=seed,
            dtype=y.dtype,
            device=y.device,
            first_path=rows.start or 0,
        )

    def march(
        self,
        rows: Rows,
        method: str,
        h: float,
        count: int,
        bm: torchsde.BaseBrownian,
        compile: bool = False,
        observer: Observer | None = None,
    ) -> Run:
        """It is used again for other rows if they are alike, so give each `solve` its `bm`."""
        y = self.y0[rows]
        key = len(y), method, h, count, compile, observer
        if key in self._marches:
            return self._marches[key]
        model = self._bound(shard := PathShard(rows), method)
        steps = run_of(model, y, method, h, count, bm, compile, observer)
        if not (shard.is_padded or self.differs_by_path or model.coefficients.schedules):
            self._marches[key] = steps
        return steps

    def _bound(self, shard: PathShard, method: str) -> BoundModel:
        is_ours = method in SCHEMES
        return bind(
            self.sde,
            self.y0,
            (0.0, self.t1),
            scalar_friction=is_ours and SCHEMES[method].needs_scalar_friction,
            shard=shard,
        )


def run_of(
    model: BoundModel,
    y0: Tensor,
    method: str,
    h: float,
    count: int,
    bm: torchsde.BaseBrownian,
    compile: bool = False,
    observer: Observer | None = None,
) -> Run:
    """Up to `count` steps of any method. Step `k` leads from time `k h` to `(k + 1) h`."""
    options = Options(compile=compile)
    with solver_modes(y0.device):
        stepper = stepper_for(model, method, y0, Timeline.even(h, count), options)
        return Run(stepper, y0, bm, options, observer)
