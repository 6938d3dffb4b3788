"""A scheme applied to a model: the one step that every back end takes.

Around the scheme's own step go the model's additions. An extra force `u` gives two half kicks,

    k = h/2 u(t, q, p);   p += k;   step;   p += h/2 u(t + h, q, p + k)

which keeps weak order 2. An integral follows Simpson's rule where the scheme has a middle kick,
and the trapezoidal rule elsewhere.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._containers import mapped, tensors_of
from .._model.bound import BoundModel, control_cost
from .._model.coefficients import EXACT, converted
from .._model.course import Course
from .._model.field import Time
from .._model.linear import Linear
from .scheme import UNREACHABLE, Middle, Scheme, State
from .systems import System, hessian_of


class _Parts(NamedTuple):
    scheme: Any
    h: Tensor | None = None
    reach: tuple[Linear, Linear] | None = None  # σ and σ⁺, for the cost of a control
    hypothesis: Any = None


class Weights(_Parts):
    """Each tensor's first axis runs along the steps, or has length 1 if they share it."""

    @cached_property
    def of_every_step(self) -> "Weights | None":
        """Without that axis, if the steps share them all."""
        is_shared = all(len(x) == 1 for x in tensors_of(self))
        return mapped(lambda x: x[0], self) if is_shared else None


class Integrator(NamedTuple):
    scheme: Scheme
    model: BoundModel
    system: type[System] | None = None

    @property
    def nodes(self) -> tuple[float, ...]:
        """The fractions of a step whose times it needs."""
        if self.model.has_additions:
            return *self.scheme.nodes, 0, 1 / 2, 1
        return self.scheme.nodes if self.model.field.is_driven else ()

    def start(self, t: Time, y: Tensor, f: Tensor | None = None) -> State:
        """`f` is the force there. None is carried over: the state or the model may have changed."""
        model = self.model

        def own(x: Any) -> Any:
            return x if x is None else x.clone(memory_format=torch.contiguous_format)

        q, p, z = map(own, model.layout.split(y))
        if f is None and self.scheme.reuses_force:
            f = model.field(t, q)
        has_faults = self.scheme.is_implicit or model.control is not None
        state = State(
            q,
            p,
            f=None if f is None else f.contiguous(),
            fault=q.new_zeros(len(q), 1) if has_faults else None,
            z=z,
            z_rate=None if model.integrand is None or t is None else model.integrand(t, q, p),
            cost=None if model.control is None else own(y[:, -1:]),
        )
        return state if model.hypothesis is None or t is None else model.hypothesis.opened(t, state)

    def output(self, state: State) -> Tensor:
        y = self.model.layout.join(state.q, state.p, state.z)
        return y if state.cost is None else torch.cat([y, state.cost], dim=-1)

    def weights(self, course: Course, q: Tensor) -> Weights:
        """Computed in float64, then rounded once to the dtype of the positions `q`."""
        model = self.model

        def hessian() -> Tensor:
            t = model.time_like.new_tensor(course.time_at(0.0)[0])
            return converted(hessian_of(model.field.near(t, q.detach())), EXACT)

        system = () if self.system is None else (partial(self.system.of, hessian=hessian),)
        weights = Weights(self.scheme.weights(course, *system))
        if model.has_additions:
            weights = weights._replace(h=course.h)
        if model.control is not None:
            sigma = course.frozen.sigma
            weights = weights._replace(reach=(sigma, sigma.pseudo_inverse()))
        if model.hypothesis is not None:
            weights = weights._replace(hypothesis=model.hypothesis.weights(course))
        return converted(weights, q)

    def step(
        self, state: State, weights: Weights, times: Tensor | None, W: Tensor, H: Tensor | None
    ) -> State:
        """`times` has one entry for each of `nodes`, `W` and `H` one for each noise interval."""
        at: Sequence[Any] = [None] * len(self.scheme.nodes) if times is None else times.unbind()
        if (hypothesis := self.model.hypothesis) is None:
            return self._step(state, weights, at, W, H)

        def step(state: State, channels: int) -> State:
            own_H = None if H is None else H[..., :channels]
            return self._step(state, weights, at, W[..., :channels], own_H)

        return hypothesis.audited(step, state, weights.hypothesis, (at[-3], at[-1]), W)

    def _step(
        self, state: State, weights: Any, times: Sequence[Any], W: Tensor, H: Tensor | None
    ) -> State:
        model, before = self.model, state
        if model.extra_force is not None:
            early = model.extra_force(times[-3], state.q, state.p)
            state = state._replace(p=state.p + (kick := weights.h / 2 * early))
        q, p, f, fault, middle = self.scheme.step(state, weights.scheme, model.field, times, W, H)
        fault = state.fault if fault is None else torch.maximum(state.fault, fault)
        if model.extra_force is not None:
            late = model.extra_force(times[-1], q, p + kick)
            p = p + weights.h / 2 * late
        state = State(q, p, f, fault, *state[4:])

        if model.integrand is not None:
            state = _integrated(model.integrand, before, middle, state, weights.h, *times[-2:])
        if model.control is not None:
            if model.control is not model.extra_force:
                early = model.control(times[-3], before.q, before.p)
                late = model.control(times[-1], q, p)
            state = _charged(_charged(state, early, weights), late, weights)
        return state


def _integrated(
    integrand: Any,
    before: State,
    middle: Middle | None,
    after: State,
    h: Tensor,
    halfway: Tensor,
    end: Tensor,
) -> State:
    rate = integrand(end, after.q, after.p)
    mean = (before.z_rate + rate) / 2
    if middle is not None:
        # Without the shift, the order would be 2.
        inner = integrand(halfway, middle.q - middle.shift, (middle.p_before + middle.p_after) / 2)
        mean = (mean + 2 * inner) / 3
    return after._replace(z=after.z + h * mean, z_rate=rate)


def _charged(state: State, control: Tensor, weights: Any) -> State:
    """Add the cost of half a step under `control`."""
    cost, is_unreachable = control_cost(control, *weights.reach)
    fault = torch.where(is_unreachable, UNREACHABLE, state.fault)
    return state._replace(cost=state.cost + weights.h / 2 * cost, fault=fault)
