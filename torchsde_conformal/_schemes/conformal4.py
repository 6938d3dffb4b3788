"""Weak order 4: the force-gradient splitting of Forbert and Chin (2001).

Around the exact force-free flow `U`:

    p -= h/6 f;  U(h/2);  p -= 2h/3 (f - h²/24 ∇f M f);  U(h/2);  p -= h/6 f

The last force is the next step's first, so a step costs two forces and one Hessian-vector
product.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._model.equation import Equation
from .._model.field import Field, Time
from .._model.linear import Linear
from .free_flow import FreeFlow, free_flow
from .scheme import Scheme, State


class Coefficients(NamedTuple):
    outer_kick: Tensor
    inner_kick: Tensor
    correction: Linear
    half_flow: FreeFlow


def coefficients(equation: Equation, h: float) -> Coefficients:
    number = equation.friction.scale.new_tensor
    return Coefficients(
        outer_kick=number(h / 6),
        inner_kick=number(2 * h / 3),
        correction=equation.inverse_mass.times(h**2 / 24),
        half_flow=free_flow(equation, h / 2),
    )


def step(
    state: State, c: Coefficients, field: Field, times: Sequence[Time], W: Tensor, H: Tensor
) -> State:
    p = state.p - c.outer_kick * state.f
    q, p = c.half_flow(state.q, p, W[0], H[0])
    middle = field.near(times[0], q)
    p = p - c.inner_kick * (middle.f - middle.jacobian(c.correction(middle.f)))
    q, p = c.half_flow(q, p, W[1], H[1])
    f = field(times[1], q)
    return State(q, p - c.outer_kick * f, f)


CONFORMAL4 = Scheme(
    name="conformal4",
    weak_order=4.0,
    strong_order=2.0,
    coefficients=coefficients,
    step=step,
    nodes=(1 / 2, 1),
    noise_intervals=2,
    needs_area=True,
    needs_jacobian=True,
    reuses_force=True,
)
