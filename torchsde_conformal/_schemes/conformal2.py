"""The weak order 2 scheme of Hong, Sun and Wang (2017).

With `push = h f(q) - σ W`:

    (I + h²/2 ∇f M) x = p - (1 + vh/2) push
    p' = exp(-vh) x
    q' = q + M (h (1 - vh/2) x + h/2 push)

The paper solves for `p'`; solving for `x` keeps `exp(vh)` out. A step costs one force and one
linear solve.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.equation import Equation
from .._model.field import Field, Time
from .._model.linear import Linear
from .scheme import Scheme, State
from .systems import System


class Coefficients(NamedTuple):
    h: Tensor
    sigma: Linear
    push_weight: Tensor
    x_weight: Tensor
    decay: Tensor
    half_drift: Linear
    system: System


def coefficients(equation: Equation, h: float, system: Callable[[Tensor], System]) -> Coefficients:
    vh = equation.friction.scale * h
    return Coefficients(
        h=vh.new_tensor(h),
        sigma=equation.sigma,
        push_weight=1 + vh / 2,
        x_weight=2 - vh,
        decay=torch.exp(-vh),
        half_drift=equation.inverse_mass.times(h / 2),
        system=system(vh.new_tensor([[h**2 / 2]])),
    )


def step(
    state: State, c: Coefficients, field: Field, times: Sequence[Time], W: Tensor, H: None
) -> State:
    local = field.near(times[0], state.q)
    push = c.h * local.f - c.sigma(W[0])
    x, fault = c.system.solve(local, state.p - c.push_weight * push)
    q = state.q + c.half_drift(c.x_weight * x + push)
    return State(q, c.decay * x, fault=torch.maximum(state.fault, fault))


CONFORMAL2 = Scheme(
    name="conformal2",
    weak_order=2.0,
    strong_order=1.0,
    coefficients=coefficients,
    step=step,
    nodes=(1 / 2,),
    needs_jacobian=True,
    is_implicit=True,
    damping_limits=(1.0, 2.0),
)
