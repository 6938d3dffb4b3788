"""Our schemes as torchsde solvers: this assembles a run from a checked call."""

import bisect
import math
import weakref
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, ClassVar

import torch
import torchsde
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._arguments import finite_number, positive_number, rounding_of
from .._model.equation import Equation
from .._model.field import Field
from .._model.modes import solver_modes
from .._model.probes import check_derivatives, check_promise
from .._noise.grid import grid_of
from .._noise.splitmix import draw_seed
from .._schemes import SCHEMES
from .._schemes.scheme import Scheme
from .._solve import noise
from .._solve.adjoint import only_if_chosen, solve_with_checkpoints
from .._solve.compiled import compiled_stepper
from .._solve.health import check_damping, fastest_friction, run_watched
from .._solve.loop import EagerStepper, Loop
from .._solve.problem import Problem, choose_system
from .._solve.program import tensors_of
from .._solve.schedule import Schedule, count_steps
from .._warnings import warn
from .adaptive import choose_knots
from .contract import EVERY_TENSOR, Call
from .internals import BaseSDESolver, brownian_domain

_models_warned_about: weakref.WeakSet[Any] = weakref.WeakSet()


class LangevinSolver(BaseSDESolver):
    scheme: ClassVar[Scheme]
    sde: Call
    sde_type = "ito"
    noise_types = ("additive",)
    levy_area_approximations = ("none", "space-time", "davie", "foster")

    def __init__(self, sde: Call, bm: Any, dt: Any, **settings: Any) -> None:
        # The default noise needs the schedule, so it does not exist yet.
        placeholder = SimpleNamespace(levy_area_approximation="space-time")
        super().__init__(sde=sde, bm=placeholder, dt=positive_number("dt", dt), **settings)
        self.bm, self.dt_rounding = bm, rounding_of(dt)

    def step(self, t0: float, t1: float, y0: Tensor, extra0: Any = ()) -> tuple[Tensor, tuple[()]]:
        """One step on the Brownian motion `bm`."""
        problem = self._problem(self.sde.equation, self.sde.model._field(y0))
        with solver_modes(y0.device):
            return self._one_step(problem, float(t0), float(t1), y0), ()

    def integrate(self, y0: Tensor, ts: Any, extra0: Sequence[Tensor]) -> tuple[Tensor, tuple[()]]:
        field = self.sde.model._field(y0)
        with solver_modes(y0.device):
            loop, stops = self._prepare(self.sde.equation, field, y0, extra0)
            if loop is None:
                return y0.expand(len(stops), -1, -1).clone(), ()
            return run_watched(loop, y0, stops, progress=self.sde.options.progress), ()

    def integrate_for_adjoint(
        self, y0: Tensor, extra0: Sequence[Tensor], parameters: Sequence[Tensor]
    ) -> Tensor:
        if not torch.is_grad_enabled() or len(self.sde.ts) == 1 or len(y0) == 0:
            return self.integrate(y0, self.sde.ts, extra0)[0]
        chosen = None if any(x is EVERY_TENSOR for x in parameters) else parameters
        field = self.sde.model._field(y0)
        with solver_modes(y0.device):
            given = self.sde.model._coefficients(y0)
            given = tree_map_only(Tensor, lambda x: only_if_chosen(x, chosen), given)
            equation = Equation.of(given, self.sde.equation.dimension)
            loop, stops = self._prepare(equation, field, y0, extra0)
            progress = self.sde.options.progress
            return solve_with_checkpoints(loop, y0, stops, chosen, progress=progress)

    def _prepare(
        self, equation: Equation, field: Field, y0: Tensor, extra0: Sequence[Tensor]
    ) -> tuple[Any, list[int]]:
        """The loop, unless there is nothing to do, and the step at each output time."""
        if len(extra0):
            raise ValueError(
                f"{self.scheme.name} carries nothing between calls, so `extra_solver_state` must "
                f"be the empty tuple that it returned, got {len(extra0)} items. Leave it out."
            )
        ts = self.sde.ts
        if len(ts) == 1 or len(y0) == 0:
            return None, [0] * len(ts)
        problem = self._problem(equation, field)
        if self.adaptive:
            self._probe(problem, y0)
            knots = self._adaptive_knots(problem, y0)
            schedule = Schedule(knots, [2] * (len(knots) - 1), self.dt, 0.0)
            stops = [2 * bisect.bisect_left(knots, t) for t in ts]
        else:
            counts = count_steps(ts, self.dt, self.sde.rounding, self.dt_rounding)
            schedule = Schedule(ts, counts, self.dt, torch.finfo(y0.dtype).eps)
            stops = schedule.steps_at_knots
            check_damping(self.scheme, equation, schedule.longest_step)
            self._probe(problem, y0)
        loop = self._loop(problem, schedule, y0)
        return self._compiled(loop, y0) if self.sde.options.compile else loop, stops

    def _problem(self, equation: Equation, field: Field) -> Problem:
        options, promise = self.sde.options, self.sde.model.hessian
        system = choose_system(equation, promise, options.linear_solver, options.compile)
        return Problem(
            self.scheme,
            equation,
            field,
            system if self.scheme.is_implicit else None,
            options.compile,
        )

    def _probe(self, problem: Problem, y0: Tensor) -> None:
        field, ts = problem.field, self.sde.ts
        q = y0.detach().chunk(2, dim=1)[0].clone()
        start, later = (
            q.new_tensor(t, dtype=self.sde.time_dtype)
            for t in (ts[0], ts[0] + 0.618 * (ts[-1] - ts[0]))
        )
        holds_parameters = check_derivatives(
            field,
            start,
            q,
            needs_jacobian=self.scheme.needs_jacobian,
            solves_each_path=self.scheme.is_implicit,
        )
        if torch.is_grad_enabled() and not self.scheme.needs_jacobian:
            inputs = [y0, *tensors_of(problem.equation)]
            if holds_parameters or any(x.requires_grad for x in inputs):
                check_derivatives(field, start, q, needs_jacobian=True)
        if self.scheme.is_implicit and self.sde.model.hessian is not None:
            check_promise(self.sde.model.hessian, field, (start, later), q)

    def _loop(self, problem: Problem, schedule: Schedule, y0: Tensor) -> Loop:
        bm, scheme = self.bm, self.scheme
        if bm is None:
            source = noise.seeded_noise(draw_seed(), problem.equation.channels, scheme, y0)
        elif (grid := grid_of(bm)) is not None:
            source = noise.grid_noise(grid, scheme, schedule, self.sde.rounding, y0.dtype)
        else:
            source = noise.brownian_noise(bm, brownian_domain(bm), scheme, schedule, y0.dtype)
        time_like = y0.new_empty(0, dtype=self.sde.time_dtype)
        return Loop(problem, schedule, source, EagerStepper(problem, len(y0)), time_like)

    def _compiled(self, loop: Loop, y0: Tensor) -> Loop:
        stepper = compiled_stepper(loop, y0)
        if not isinstance(stepper, str):
            return replace(loop, stepper=stepper)
        if self.sde.model not in _models_warned_about:
            _models_warned_about.add(self.sde.model)
            warn(f"Running {self.scheme.name} eagerly despite the `compile` option: {stepper}.")
        return loop

    def _one_step(self, problem: Problem, t0: float, t1: float, y0: Tensor) -> Tensor:
        return self._loop(problem, Schedule([t0, t1], [1], t1 - t0, 0.0), y0).run(y0, 0, [1])[0]

    def _adaptive_knots(self, problem: Problem, y0: Tensor) -> list[float]:
        rtol, atol = finite_number("rtol", self.rtol), finite_number("atol", self.atol)
        if min(rtol, atol) < 0 or rtol == atol == 0:
            raise ValueError(
                f"`rtol` and `atol` must not be negative, nor both zero, got {rtol} and {atol}."
            )
        ts, limits = self.sde.ts, self.scheme.damping_limits
        friction = fastest_friction(problem.equation)
        dt_max = limits[0] / friction if limits and friction else math.inf
        count_steps(ts, min(self.dt, dt_max), 0.0, 0.0)
        if self.bm is None:
            self.bm = torchsde.BrownianInterval(
                ts[0],
                ts[-1],
                size=(len(y0), problem.equation.channels),
                dtype=y0.dtype,
                device=y0.device,
                entropy=draw_seed(),
                levy_area_approximation="space-time" if self.scheme.needs_area else "none",
            )
        return choose_knots(
            lambda t0, t1, y: self._one_step(problem, t0, t1, y),
            y0,
            ts,
            dt=self.dt,
            dt_min=positive_number("dt_min", self.dt_min),
            dt_max=dt_max,
            rtol=rtol,
            atol=atol,
        )


def _solver_for(scheme: Scheme) -> type[LangevinSolver]:
    attributes = {
        "scheme": scheme,
        "weak_order": scheme.weak_order,
        "strong_order": scheme.strong_order,
        "levy_area_approximations": LangevinSolver.levy_area_approximations[scheme.needs_area :],
    }
    return type(scheme.name.capitalize(), (LangevinSolver,), attributes)


SOLVERS = {name: _solver_for(scheme) for name, scheme in SCHEMES.items()}
