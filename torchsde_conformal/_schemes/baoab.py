"""BAOAB, of Leimkuhler and Matthews (2013): weak order 2 from one force a step.

Half a kick, half a drift, the exact Ornstein-Uhlenbeck step of `p`, half a drift, half a kick.
"""

from typing import NamedTuple

from torch import Tensor

from .._model.equation import Linear
from .._model.field import Field
from .._model.varying import StepCoefficients
from .flows import Thermostat, thermostat
from .scheme import Scheme, State, StepResult, Times


class Weights(NamedTuple):
    half_kick: Tensor
    half_drift: Linear
    thermostat: Thermostat


def weights(steps: StepCoefficients) -> Weights:
    equation, h = steps.frozen, steps.h
    return Weights(h / 2, equation.inverse_mass.times(h / 2), thermostat(equation, h))


def step(state: State, c: Weights, field: Field, times: Times, W: Tensor, H: None) -> StepResult:
    before = state.p - c.half_kick * state.f
    after = c.thermostat(before, W[0])
    q = state.q + c.half_drift(before + after)
    f = field(times[1], q)
    return StepResult(q, after - c.half_kick * f, f)


BAOAB = Scheme(
    name="baoab",
    weak_order=2.0,
    strong_order=1.0,
    weights=weights,
    step=step,
    nodes=(1,),
    reuses_force=True,
)
