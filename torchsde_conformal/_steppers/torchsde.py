"""torchsde's own solvers as steppers."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _compat
from .._model.bound import BoundModel, Channels
from .._timeline import Timeline
from .base import NoiseSpec, Stepper
from .langevin import check_model

_LONGEST_WINDOW = 2**16


class TorchsdeStepper(Stepper):
    def __init__(self, model: BoundModel, method: str, timeline: Timeline) -> None:
        self.name, self.source, self.timeline = method, model.source, timeline
        self.noise = NoiseSpec(Channels(model.channels.count), needs_area=method == "srk")

        def timed(function: Any) -> Any:
            return lambda t, *rest: function(t.to(model.time_like), *rest)

        solver = _compat.methods.select(method, model.source.sde_type)
        functions = {name: timed(getattr(model, name)) for name in ("f", "g", "g_prod")}
        sde = SimpleNamespace(noise_type="additive", sde_type=solver.sde_type, **functions)
        unused = {"adaptive": False, "rtol": None, "atol": None, "dt_min": None, "dt": None}
        self.solver = solver(sde=_compat.ForwardSDE(sde), bm=_StepNoise(), options={}, **unused)

    def init(self, y: Tensor, first: int, extra: tuple[Tensor, ...] = ()) -> Any:
        y = y.clone(memory_format=torch.contiguous_format)
        return y, tuple(extra or self.solver.init_extra_solver_state(self._times(first), y))

    def inputs(self, first: int, last: int) -> tuple[int, Any]:
        steps = np.arange(first, min(last, first + _LONGEST_WINDOW))
        return len(steps), (self._times(steps), self._times(steps + 1))

    def step(self, state: Any, inputs: Any, W: Tensor, H: Tensor | None) -> Any:
        t0, t1 = inputs
        self.solver.bm.given = W[0], None if H is None else (t1 - t0) * (H[0] + W[0] / 2)
        y, extra = self.solver.step(t0, t1, *state)
        return y, tuple(extra)

    def output(self, state: Any) -> Tensor:
        return state[0]

    def extra(self, state: Any) -> tuple[Tensor, ...]:
        return state[1]

    def _times(self, steps: Any) -> Tensor:
        # The clock stays in float64 on the host, so that late steps keep their size.
        return torch.from_numpy(self.timeline.time_at(steps))


class _StepNoise:
    """Stands in for the Brownian motion, with the noise of the current step."""

    levy_area_approximation = "foster"
    given: tuple[Tensor, Tensor | None]

    def __call__(self, ta: Any, tb: Any, return_U: bool = False, return_A: bool = False) -> Any:
        return self.given if return_U or return_A else self.given[0]


def stepper_of_model(model: BoundModel, method: str, y0: Tensor, timeline: Timeline) -> Stepper:
    check_model(model, y0, (timeline.knots[0], timeline.knots[-1]))
    return TorchsdeStepper(model, method, timeline)
