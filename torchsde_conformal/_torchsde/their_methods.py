"""A `LangevinSDE` under torchsde's own methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torchsde
from torch import Tensor

from .._binding import bind
from .._model.bound import BoundModel
from .._model.langevin import evaluate_afresh
from .._modes import solver_modes
from .._sde import LangevinSDE
from .._steppers.langevin import check_model
from .contract import parse_times, time_dtype


class StatedDynamics(torchsde.BaseSDE):
    """The model's `f` and `g` after they have been checked, with a column for `logqp` if asked."""

    def __init__(self, sde: LangevinSDE, logqp: bool) -> None:
        super().__init__(noise_type="additive", sde_type=sde.sde_type)
        self.sde, self.logqp = sde, logqp

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return evaluate_afresh(self.sde, BoundModel.f, t, y, logqp=self.logqp)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return evaluate_afresh(self.sde, BoundModel.g, t, y, logqp=self.logqp)

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return evaluate_afresh(self.sde, BoundModel.g_prod, t, y, v, logqp=self.logqp)

    def f_and_g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        def both(model: BoundModel, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            return model.f(t, y), model.g_prod(t, y, v)

        return evaluate_afresh(self.sde, both, t, y, logqp=self.logqp)


@dataclass(frozen=True)
class Shapes:
    """An SDE with the right shapes and no storage, to go through torchsde's check."""

    sde_type: str
    channels: int
    noise_type = "additive"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return y

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return y[:, :, None].expand(-1, -1, self.channels)


def checked_shapes(sde: LangevinSDE, y0: Tensor, ts: Any, options: Any) -> Shapes:
    """Check the model as our methods would."""
    times = parse_times(ts)
    span = times[0], times[-1]
    model = bind(sde, y0, span, time_dtype=time_dtype(ts, y0) if isinstance(y0, Tensor) else None)
    if not isinstance(options, Mapping) or options.get("check", True):
        with solver_modes(y0.device):
            check_model(model, y0, span)
    return Shapes(str(sde.sde_type), model.channels.count)
