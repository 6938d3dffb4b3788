"""One of our schemes on a `LangevinSDE`.

Around the scheme's own step go the model's additions. An extra force `u` gives two half kicks,

    k = h/2 u(t, q, p);   p += k;   step;   p += h/2 u(t + h, q, p + k)

which keeps weak order 2. An integral follows Simpson's rule where the scheme has a middle kick,
and the trapezoidal rule elsewhere.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import check_field
from .._containers import tensors_of
from .._model.bound import BoundModel, control_cost
from .._model.course import Course
from .._model.linear import Linear
from .._modes import is_transformed, retain_saved_tensors, untransformed
from .._options import Options
from .._schemes.scheme import UNREACHABLE, Middle, Scheme, State, Times
from .._timeline import Timeline
from .base import Stepper
from .scheme_stepper import SchemeStepper, StepInputs


class Weights(NamedTuple):
    scheme: Any
    h: Tensor | None = None
    reach: tuple[Linear, Linear] | None = None  # σ and σ⁺, for the cost of a control
    hypothesis: Any = None


class LangevinStepper(SchemeStepper):
    def __init__(
        self, model: BoundModel, scheme: Scheme, y0: Tensor, timeline: Timeline, options: Options
    ) -> None:
        super().__init__(model, scheme, y0, timeline, options)
        self._is_training = torch.is_grad_enabled()
        if model.has_additions:
            self.nodes = tuple(sorted({*scheme.nodes, 0, 1 / 2, 1}))
        elif model.field.is_driven:
            self.nodes = scheme.nodes
        if options.check:
            check_model(model, y0, (timeline.knots[0], timeline.knots[-1]), scheme)

    @property
    def form(self) -> Any:
        return self.model.has_additions, self.model.control is None

    def weights(self, course: Course) -> Weights:
        model, weights = self.model, Weights(self.scheme_weights(course))
        if model.has_additions:
            weights = weights._replace(h=course.h)
        if model.control is not None:
            sigma = course.frozen.sigma
            weights = weights._replace(reach=(sigma, sigma.pseudo_inverse()))
        if model.hypothesis is not None:
            weights = weights._replace(hypothesis=model.hypothesis.weights(course))
        return weights

    def init(self, y: Tensor, first: int, extra: tuple[Tensor, ...] = ()) -> State:
        model, t = self.model, self.time(first) if self.nodes else None

        def own(x: Any) -> Any:
            return x if x is None else x.clone(memory_format=torch.contiguous_format)

        q, p, z = map(own, model.layout.split(y))
        has_faults = self.scheme.is_implicit or model.control is not None
        state = State(
            q,
            p,
            f=model.field(t, q).contiguous() if self.scheme.reuses_force else None,
            fault=q.new_zeros(len(q), 1) if has_faults else None,
            z=z,
            z_rate=None if model.integrand is None or t is None else model.integrand(t, q, p),
            cost=None if model.control is None else own(y[:, -1:]),
        )
        return state if model.hypothesis is None or t is None else model.hypothesis.opened(t, state)

    def output(self, state: State) -> Tensor:
        y = self.model.layout.join(state.q, state.p, state.z)
        return y if state.cost is None else torch.cat([y, state.cost], dim=-1)

    def step(self, state: State, inputs: StepInputs, W: Tensor, H: Tensor | None) -> State:
        weights, at = inputs.weights, self.by_node(inputs.times)
        if (hypothesis := self.model.hypothesis) is None:
            return self._step(state, weights, at, W, H)

        def step(state: State, channels: int) -> State:
            own_H = None if H is None else H[..., :channels]
            return self._step(state, weights, at, W[..., :channels], own_H)

        return hypothesis.audited(step, state, weights.hypothesis, (at[0], at[1]), W)

    @property
    def key(self) -> Any:
        model, field = self.model, self.model.field
        if model.hypothesis is not None:
            return None
        forces = model.extra_force is None, model.control is model.extra_force, self.form
        return self.name, self.system, model.layout, field[1:4], field.label, forces

    def evaluate(self, state: State, inputs: StepInputs) -> Any:
        model = self.model
        t: Any = None if inputs.times is None else inputs.times[0]
        functions = dict.fromkeys((model.extra_force, model.integrand, model.control))
        values = [function(t, state.q, state.p) for function in functions if function is not None]
        is_differentiated = model.field.is_potential or self.scheme.derivatives > 0
        with torch.enable_grad():
            q = state.q if state.q.requires_grad else state.q.detach()
            q = q.requires_grad_() if is_differentiated else q
            return model.field.evaluate(t, q), *values

    def revised(self, state: State) -> Stepper | None:
        hypothesis = self.model.hypothesis
        if hypothesis is not None and hypothesis.refutes(state.evidence):
            with torch.set_grad_enabled(self._is_training):
                model = hypothesis.revised(state.evidence)
                return LangevinStepper(model, self.scheme, self.y0, self.timeline, self.options)
        return super().revised(state)

    def _step(self, state: State, weights: Any, times: Times, W: Tensor, H: Tensor | None) -> State:
        model, before = self.model, state
        if model.extra_force is not None:
            early = model.extra_force(times[0], state.q, state.p)
            state = state._replace(p=state.p + (kick := weights.h / 2 * early))
        q, p, f, fault, middle = self.scheme.step(state, weights.scheme, model.field, times, W, H)
        fault = state.fault if fault is None else torch.maximum(state.fault, fault)
        if model.extra_force is not None:
            late = model.extra_force(times[1], q, p + kick)
            p = p + weights.h / 2 * late
        state = State(q, p, f, fault, *state[4:])

        if model.integrand is not None:
            state = _integrated(model.integrand, before, middle, state, weights.h, times)
        if model.control is not None:
            if model.control is not model.extra_force:
                early = model.control(times[0], before.q, before.p)
                late = model.control(times[1], q, p)
            state = _charged(_charged(state, early, weights), late, weights)
        return state if state.fault is None else state._replace(fault=state.fault.detach())


def _integrated(
    integrand: Any, before: State, middle: Middle | None, after: State, h: Tensor, times: Times
) -> State:
    rate = integrand(times[1], after.q, after.p)
    mean = (before.z_rate + rate) / 2
    if middle is not None:
        # Without the shift, the order would be 2.
        p = (middle.p_before + middle.p_after) / 2
        mean = (mean + 2 * integrand(times[1 / 2], middle.q - middle.shift, p)) / 3
    return after._replace(z=after.z + h * mean, z_rate=rate)


def _charged(state: State, control: Tensor, weights: Any) -> State:
    """Add the cost of half a step under `control`."""
    cost, is_unreachable = control_cost(control, *weights.reach)
    fault = torch.where(is_unreachable, UNREACHABLE, state.fault)
    return state._replace(cost=state.cost + weights.h / 2 * cost, fault=fault)


def check_model(
    model: BoundModel, y: Tensor, span: tuple[float, float], scheme: Scheme | None = None
) -> None:
    """Refuse a function whose derivatives a run needs and autograd would miss.

    Without `scheme`, the run is by one of torchsde's own methods.
    """
    is_implicit = scheme is not None and scheme.is_implicit
    may_train = scheme is not None and torch.is_grad_enabled()
    is_training = scheme is not None and is_transformed()
    with untransformed(), retain_saved_tensors(saved=False):
        is_training = is_training or (may_train and _has_other_gradients(model, span[0], y))
        start = later = None
        if model.field.is_driven:
            start = model.time_like.new_tensor(span[0])
            later = model.time_like.new_tensor(span[0] + 0.618 * (span[1] - span[0]))
        check_field(
            model.field,
            (start, later),
            model.layout.q_of(y.detach()),
            owner=model.source,
            derivatives=0 if scheme is None else scheme.derivatives,
            is_training=is_training,
            solves_each_path=is_implicit,
            promise=model.promise if is_implicit else None,
        )


def _has_other_gradients(model: BoundModel, t: float, y: Tensor) -> bool:
    """Whether a gradient will pass through the force to something other than its own tensors."""
    if y.requires_grad:
        return True
    if model.coefficients.fingerprint is None:
        given = tensors_of(tuple(model.coefficients.given_at(t).values()))
        if any(x.requires_grad for x in given):
            return True
    if model.extra_force is None:
        return False
    q, p, _ = model.layout.split(y.clone())
    return model.extra_force(model.time_like.new_tensor(t), q, p).requires_grad
