"""Our schemes as torchsde solvers: this translates a call into a run."""

import bisect
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, ClassVar

import torch
import torchsde
from torch import Tensor

from .._arguments import positive_number, rounding_of
from .._compat import BaseSDESolver, outside_dynamo
from .._modes import is_transformed, solver_modes
from .._noise.generator import draw_seed
from .._run.adjoint import solve_with_checkpoints
from .._run.monitor import watch_gradients
from .._run.run import Run
from .._schemes import SCHEMES
from .._schemes.scheme import Scheme
from .._steppers import stepper_for
from .._steppers.limits import longest_safe_step
from .._timeline import Timeline, count_steps
from .adaptive import adaptive_timeline
from .contract import EVERY_TENSOR, CheckedArguments


class LangevinSolver(BaseSDESolver):
    scheme: ClassVar[Scheme]
    sde: CheckedArguments
    sde_type = "ito"
    noise_types = ("additive",)
    levy_area_approximations = ("none", "space-time", "davie", "foster")

    @outside_dynamo
    def __init__(self, sde: CheckedArguments, bm: Any, dt: Any, **settings: Any) -> None:
        # The default noise needs the timeline, so it does not exist yet.
        placeholder = SimpleNamespace(levy_area_approximation="space-time")
        super().__init__(sde=sde, bm=placeholder, dt=positive_number("dt", dt), **settings)
        self.bm, self.dt_rounding = bm, rounding_of(dt)

    @outside_dynamo
    def step(self, t0: float, t1: float, y0: Tensor, extra0: Any = ()) -> tuple[Tensor, tuple[()]]:
        """One step on the Brownian motion `bm`."""
        start, end = float(t0), float(t1)
        with solver_modes(y0.device):
            run = self._run(y0, Timeline([start, end], [1], end - start), self.bm)
            return run.solve(y0, 0, [1])[0][0], ()

    @outside_dynamo
    def integrate(self, y0: Tensor, ts: Any, extra0: Sequence[Tensor]) -> tuple[Tensor, tuple[()]]:
        return self._solve(y0, extra0, None), ()

    def integrate_for_adjoint(
        self, y0: Tensor, extra0: Sequence[Tensor], parameters: Sequence[Tensor]
    ) -> Tensor:
        chosen = [*parameters]
        if is_transformed() and not any(x is EVERY_TENSOR for x in chosen):
            raise ValueError(
                "Under torch.func and forward mode, sdeint_adjoint falls back to torchsde.sdeint, "
                "which cannot honour `adjoint_params`. Leave it out, or call torchsde.sdeint."
            )
        may_replay = torch.is_grad_enabled() and not is_transformed()
        return self._solve(y0, extra0, chosen if may_replay else None)

    def _solve(self, y0: Tensor, extra0: Sequence[Tensor], adjoint: list[Tensor] | None) -> Tensor:
        if len(extra0):
            raise ValueError(
                f"{self.scheme.name} carries nothing between calls, so `extra_solver_state` must "
                f"be the empty tuple that it returned, got {len(extra0)} items. Leave it out."
            )
        if len(self.sde.ts) == 1 or y0.shape[0] == 0:
            return y0.expand(len(self.sde.ts), -1, -1).clone()
        with solver_modes(y0.device):
            ys = self._outputs(y0, adjoint)
            if self.sde.options.check:
                watch_gradients(ys, [y0], self.scheme.name)
            return ys

    def _outputs(self, y0: Tensor, adjoint: list[Tensor] | None, revised: Any = None) -> Tensor:
        run, stops = self._adaptive_run(y0, revised) if self.adaptive else self._fixed_run(y0)
        stepper = run.stepper
        if adjoint is None:
            ys = run.solve(y0, 0, stops)[0]
        else:
            chosen = None if any(x is EVERY_TENSOR for x in adjoint) else adjoint
            ys = solve_with_checkpoints(run, y0, stops, chosen)
        # Steps that were chosen for another splitting may not meet the tolerances.
        is_stale = self.adaptive and run.stepper is not stepper
        return self._outputs(y0, adjoint, run.stepper) if is_stale else ys

    def _fixed_run(self, y0: Tensor) -> tuple[Run, list[int]]:
        """The run, and the step at each output time."""
        timeline = self._timeline(y0, self.dt)
        return self._run(y0, timeline, self.bm), timeline.steps_at_knots

    def _adaptive_run(self, y0: Tensor, revised: Any) -> tuple[Run, list[int]]:
        model, ts, bm = self.sde.model, self.sde.ts, self.bm
        dt_max = longest_safe_step(self.scheme, model, ts[0], ts[-1])
        if bm is None:
            bm = torchsde.BrownianInterval(
                ts[0],
                ts[-1],
                size=(len(y0), model.channels.count),
                dtype=y0.dtype,
                device=y0.device,
                entropy=draw_seed(),
                levy_area_approximation="space-time" if self.scheme.needs_area else "none",
            )
        run = self._run(y0, self._timeline(y0, min(self.dt, dt_max)), bm)
        if revised is not None:
            run.use(revised.retimed(run.timeline))
        limits = {"dt_min": self.dt_min, "dt_max": dt_max, "rtol": self.rtol, "atol": self.atol}
        timeline = adaptive_timeline(run, y0, self.dt, **limits)
        run.use(run.stepper.retimed(timeline))  # type: ignore[attr-defined]
        return run, [2 * bisect.bisect_left(timeline.knots, t) for t in ts]

    def _timeline(self, y0: Tensor, dt: float) -> Timeline:
        ts, rounding = self.sde.ts, self.sde.rounding
        counts = count_steps(ts, dt, rounding, self.dt_rounding)
        return Timeline(ts, counts, dt, torch.finfo(y0.dtype).eps, rounding)

    def _run(self, y0: Tensor, timeline: Timeline, bm: Any) -> Run:
        options = self.sde.options
        has_area = bm is None or bm.levy_area_approximation != "none"
        has_area &= not isinstance(bm, torchsde.ReverseBrownian)
        stepper = stepper_for(self.sde.model, self.scheme.name, y0, timeline, options, has_area)
        return Run(stepper, y0, bm, options)


def _solver_for(scheme: Scheme) -> type[LangevinSolver]:
    attributes = {
        "scheme": scheme,
        "weak_order": scheme.weak_order,
        "strong_order": scheme.strong_order,
        "levy_area_approximations": LangevinSolver.levy_area_approximations[scheme.needs_area :],
    }
    return type(scheme.name.capitalize(), (LangevinSolver,), attributes)


SOLVERS = {name: _solver_for(scheme) for name, scheme in SCHEMES.items()}
