"""BAOAB, of Leimkuhler and Matthews (2013): weak order 2 from one force a step.

Half a kick, half a drift, the exact Ornstein-Uhlenbeck step of `p`, half a drift, half a kick.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._model.equation import Equation
from .._model.field import Field, Time
from .._model.linear import Linear
from .free_flow import Thermostat, thermostat
from .scheme import Scheme, State


class Coefficients(NamedTuple):
    half_kick: Tensor
    half_drift: Linear
    thermostat: Thermostat


def coefficients(equation: Equation, h: float) -> Coefficients:
    return Coefficients(
        half_kick=equation.friction.scale.new_tensor(h / 2),
        half_drift=equation.inverse_mass.times(h / 2),
        thermostat=thermostat(equation, h),
    )


def step(
    state: State, c: Coefficients, field: Field, times: Sequence[Time], W: Tensor, H: None
) -> State:
    before = state.p - c.half_kick * state.f
    after = c.thermostat(before, W[0])
    q = state.q + c.half_drift(before + after)
    f = field(times[0], q)
    return State(q, after - c.half_kick * f, f)


BAOAB = Scheme(
    name="baoab",
    weak_order=2.0,
    strong_order=1.0,
    coefficients=coefficients,
    step=step,
    nodes=(1,),
    reuses_force=True,
)
