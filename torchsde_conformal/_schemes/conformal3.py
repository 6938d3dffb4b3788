"""The weak order 3 scheme from the generating function of Hong, Sun and Wang (2017).

    S = b XᵀMX/2 + e F + a fᵀMX + h³/6 (fᵀMf + (MX)ᵀ ∇f MX) - qᵀ kick - XᵀM lag - h²/3 fᵀMσW
    X = p - ∂S/∂q,   q' = q + ∂S/∂X,   p' = exp(-vh) X

with `b = (1 - exp(-vh))/v`, `e = (exp(vh) - 1)/v`, `a = h²/2 + vh³/6`,
`kick = σ (W + vh (W/2 - H) + v²h²W/6)` and `lag = σ (h (W/2 - H) + vh²W/6)`.

The equation for `X` is quadratic, and Newton's method solves it. A driven force is taken at
`t + 2h/3`, except in `e F`, which becomes Radau's quadrature on `t` and `t + 2h/3`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.equation import Equation
from .._model.field import Field, LocalField, Time
from .._model.linear import Linear
from .free_flow import phi_functions
from .newton import newton
from .scheme import Scheme, State
from .systems import Solution, System


class Coefficients(NamedTuple):
    h: Tensor
    vh: Tensor
    b: Tensor
    e: Tensor
    a: Tensor
    early_weight: Tensor
    decay: Tensor
    sigma: Linear
    inverse_mass: Linear
    system: System


def coefficients(equation: Equation, h: float, system: Callable[[Tensor], System]) -> Coefficients:
    vh = equation.friction.scale * h
    b = h * phi_functions(vh).first
    e, a = torch.exp(vh) * b, h**2 * (1 / 2 + vh / 6)
    return Coefficients(
        h=vh.new_tensor(h),
        vh=vh,
        b=b,
        e=e,
        a=a,
        early_weight=e - h * (3 / 4 + vh / 2),
        decay=torch.exp(-vh),
        sigma=equation.sigma,
        inverse_mass=equation.inverse_mass,
        system=system(a),
    )


def step(
    state: State, c: Coefficients, field: Field, times: Sequence[Time], W: Tensor, H: Tensor
) -> State:
    q, h, M = state.q, c.h, c.inverse_mass
    noise, late_noise = c.sigma(W[0]), c.sigma(W[0] / 2 - H[0])
    lag = h * (late_noise + c.vh / 6 * noise)
    kick = noise + c.vh * (late_noise + c.vh / 6 * noise)

    local = field.near(times[1], q)
    impulse = c.e * local.f + h / 3 * local.jacobian(h * M(h * local.f - noise))
    if field.is_driven:
        impulse = impulse + c.early_weight * (field(times[0], q) - local.f)
    constant = state.p + kick - impulse

    def improve(X: Tensor) -> Solution:
        """One Newton step on `X + a ∇f MX + h/6 ∇²f(hMX, hMX) = constant`."""
        # An X that is being differentiated came from `local`, so it needs a graph of its own.
        base = field.near(times[1], q) if X.requires_grad else local
        travel = h * M(X)
        bend = base.along(travel)
        slope = _sum(base, h * h / (3 * c.a), bend)
        return c.system.solve(slope, constant + h / 6 * bend.jacobian(travel))

    X, fault = newton(improve, constant)
    q = q + M(c.b * X + c.a * local.f + h * h / 3 * local.jacobian(h * M(X)) - lag)
    return State(q, c.decay * X, fault=torch.maximum(state.fault, fault))


def _sum(first: LocalField, weight: Tensor, second: LocalField) -> LocalField:
    with torch.enable_grad():
        graph = first.graph + weight * second.graph
    return LocalField(
        first.point, graph, first.is_symmetric, second.is_tracked or weight.requires_grad
    )


CONFORMAL3 = Scheme(
    name="conformal3",
    weak_order=3.0,
    strong_order=2.0,
    coefficients=coefficients,
    step=step,
    nodes=(0, 2 / 3),
    needs_area=True,
    needs_jacobian=True,
    is_implicit=True,
    damping_limits=(1.0, 2.0),
)
