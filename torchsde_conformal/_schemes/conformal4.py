"""Weak order 4: the force-gradient splitting of Forbert and Chin (2001).

Around the exact force-free flow `U`:

    p -= h/6 f;  U(h/2);  p -= 2h/3 (f - h²/24 ∇f M f);  U(h/2);  p -= h/6 f

The last force is the next step's first, so a step costs two forces and one Hessian-vector
product.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from .._model.equation import Linear
from .._model.field import Field, Time
from .._model.varying import StepCoefficients
from .flows import FreeFlow, free_flow, varying_flow
from .scheme import Middle, Scheme, State, StepResult, Times

# From (field, t, q, h²/24 M), the force of the middle kick and the shift h²/24 M f.
MiddleForce = Callable[[Field, Time, Tensor, Linear], tuple[Tensor, Tensor]]


class Weights(NamedTuple):
    outer_kick: Tensor  # -h/6
    inner_kick: Tensor  # -2h/3
    correction: Linear
    first_flow: FreeFlow
    second_flow: FreeFlow | None  # unless it is the first again


def weights(steps: StepCoefficients) -> Weights:
    h, middle = steps.h, steps.at(1 / 2)
    if steps.varies:
        flows = varying_flow(steps.part(0, 1 / 2)), varying_flow(steps.part(1 / 2, 1))
    else:
        flows = free_flow(middle, h / 2), None  # type: ignore[assignment]
    return Weights(-h / 6, -2 * h / 3, middle.inverse_mass.times(h**2 / 24), *flows)


def step(
    middle_force: MiddleForce,
    state: State,
    c: Weights,
    field: Field,
    times: Times,
    W: Tensor,
    H: Tensor,
) -> StepResult:
    middle, before = c.first_flow(state.q, state.p.addcmul(c.outer_kick, state.f), W[0], H[0])
    force, shift = middle_force(field, times[1 / 2], middle, c.correction)
    after = before.addcmul(c.inner_kick, force)
    q, p = (c.second_flow or c.first_flow)(middle, after, W[1], H[1])
    f = field(times[1], q)
    return StepResult(q, p.addcmul(c.outer_kick, f), f, middle=Middle(middle, shift, before, after))


def _with_gradient(field: Field, t: Time, q: Tensor, correction: Linear) -> tuple[Tensor, Tensor]:
    local = field.near(t, q)
    shift = correction(f := local.f)
    return f - local.jacobian(shift), shift


CONFORMAL4 = Scheme(
    name="conformal4",
    weak_order=4.0,
    strong_order=2.0,
    weights=weights,
    step=partial(step, _with_gradient),
    nodes=(1 / 2, 1),
    noise_intervals=2,
    needs_area=True,
    derivatives=1,
    reuses_force=True,
)
