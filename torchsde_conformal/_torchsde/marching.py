"""Equal steps of any method, ours or torchsde's, counted in integers.

torchsde's own loop adds up its time and interpolates, so its solvers are driven step by step.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol

import torch
import torchsde
from torch import Tensor

from .. import _compat
from .._backends.interface import Observer
from .._model.bound import BoundModel
from .._modes import solver_modes
from .._run.assembly import check_model
from .._run.noise import Brownian
from .._run.options import Options
from .._run.run import Run
from .._run.timeline import Timeline
from .._schemes import SCHEMES

Carried = tuple[Tensor, ...]


def method_names() -> list[str]:
    theirs = set(_compat.settings.METHODS.all()) - {*SCHEMES, "adjoint_reversible_heun"}
    return [*SCHEMES, *sorted(theirs)]


def noise_intervals(method: str) -> int:
    """Into how many equal parts a step divides its noise."""
    return SCHEMES[method].noise_intervals if method in SCHEMES else 1


class Steps(NamedTuple):
    outputs: Tensor  # the states after the steps that were asked for, or what an observer saw
    y: Tensor  # the last state
    carried: Carried  # what the method hands to its next step, with a row for each path


class March(Protocol):
    """Step `k` leads from time `k h` to `(k + 1) h`."""

    @property
    def length(self) -> int:
        """How many steps the back end takes at once."""

    def take(
        self,
        y: Tensor,
        first: int,
        stops: Sequence[int],
        carried: Carried = (),
        bm: torchsde.BaseBrownian | None = None,
    ) -> Steps:
        """Go from `y`, after `first` steps, through the rising `stops`, perhaps on a new `bm`."""

    def carried_at_start(self, y: Tensor) -> Carried:
        """What is kept beside the state at time zero. Only reversible_heun keeps anything."""


def march(
    model: BoundModel,
    y0: Tensor,
    *,
    method: str,
    h: float,
    count: int,
    bm: torchsde.BaseBrownian,
    compile: bool = False,
    observer: Observer | None = None,
) -> March:
    """Assemble and check a run of up to `count` steps, once."""
    with solver_modes(y0.device):
        if method in SCHEMES:
            timeline, options = Timeline.even(h, count), Options(compile=compile)
            run = Run(model, SCHEMES[method], y0, timeline, Brownian(bm), options, observer)
            return _Ours(run, run.choice_at_start(y0).backend.length if compile else 1)
        check_model(model, y0, (0.0, count * h))
        return _Theirs(model, method, h, bm, observer)


class _Ours(NamedTuple):
    run: Run
    length: int

    def take(
        self,
        y: Tensor,
        first: int,
        stops: Sequence[int],
        carried: Carried = (),
        bm: torchsde.BaseBrownian | None = None,
    ) -> Steps:
        with solver_modes(y.device):
            if bm is not None:
                self.run.reroute(Brownian(bm))
            outputs, end = self.run.solve(y, first, stops)
            return Steps(outputs, self.run.integrator.output(end), ())

    def carried_at_start(self, y: Tensor) -> Carried:
        return ()


class _Theirs(NamedTuple):
    model: BoundModel
    method: str
    h: float
    bm: torchsde.BaseBrownian
    observer: Observer | None
    length: int = 1

    def take(
        self,
        y: Tensor,
        first: int,
        stops: Sequence[int],
        carried: Carried = (),
        bm: torchsde.BaseBrownian | None = None,
    ) -> Steps:
        solver, wanted = self._solver(self.bm if bm is None else bm), set(stops)
        kept = [y] if first in wanted else []
        # The clock stays in float64 on the host, so that late steps keep their size.
        times = self.h * torch.arange(first, stops[-1] + 1, dtype=torch.float64, device="cpu")
        with solver_modes(y.device):
            y = y.clone()
            carried = carried or solver.init_extra_solver_state(times[0], y)
            for index in range(len(times) - 1):
                y, carried = solver.step(times[index], times[index + 1], y, carried)
                if first + index + 1 in wanted:
                    kept.append(y)
            if (hypothesis := self.model.hypothesis) is not None:
                hypothesis.check_noise(self.model.time_like.new_tensor(float(times[-1])), y)
        outputs = torch.stack(kept)
        return Steps(outputs if self.observer is None else self.observer(outputs), y, (*carried,))

    def carried_at_start(self, y: Tensor) -> Carried:
        with solver_modes(y.device):
            start = torch.zeros((), dtype=torch.float64, device="cpu")
            return tuple(self._solver(self.bm).init_extra_solver_state(start, y))

    def _solver(self, bm: torchsde.BaseBrownian) -> Any:
        model = self.model

        def timed(method: Any) -> Any:
            return lambda t, *rest: method(model.time_like.new_tensor(float(t)), *rest)

        solver = _compat.methods.select(self.method, model.source.sde_type)
        # With additive noise the two calculi agree.
        dynamics = SimpleNamespace(
            noise_type="additive",
            sde_type=solver.sde_type,
            f=timed(model.f),
            g=timed(model.g),
            g_prod=timed(model.g_prod),
        )
        unused = {"adaptive": False, "rtol": None, "atol": None, "dt_min": None}
        forward = _compat.ForwardSDE(dynamics)
        return solver(sde=forward, bm=_AdditiveNoise(bm), dt=self.h, options={}, **unused)


class _AdditiveNoise(NamedTuple):
    """Also serves log_ode, which asks for a space-space Lévy area that additive noise ignores."""

    bm: torchsde.BaseBrownian
    levy_area_approximation: str = "foster"

    def __call__(
        self, ta: Tensor, tb: Tensor, return_U: bool = False, return_A: bool = False
    ) -> Any:
        noise = self.bm(ta, tb, return_U=return_U)
        return (noise, None) if return_A else noise
