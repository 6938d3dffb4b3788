"""The free flow when the coefficients change in time, to weak order 4.

The noise enters as two independent impulses at Gauss's nodes, so its covariance is Gauss's rule
for the true one. That rule reads `σσᵀ`, which stays smooth where a temperature reaches zero and
`σ` does not. The rule fails at high friction, so only its difference from the same rule with
constant coefficients is used, on top of their exact flow.

No coefficient is read at an end of the interval, so a schedule may jump there.
"""

import torch
from torch import Tensor

from .._model.course import Course
from .._model.equation import Equation
from .._model.linear import Linear
from .free_flow import FreeFlow, coasting, free_flow

GAUSS_NODES = 1 / 2 - 12**-0.5, 1 / 2 + 12**-0.5
_ROOT_3 = 3**0.5


def gauss_increments(W: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    """The shares of `W` that the early and the late node get."""
    return W / 2 + _ROOT_3 * H, W / 2 - _ROOT_3 * H


def varying_flow(course: Course) -> FreeFlow:
    frozen, duration = course.frozen, course.h
    early, late = (course.at(node) for node in GAUSS_NODES)
    trend, exact = _Trend(frozen, early, late, duration), free_flow(frozen, duration)
    M = frozen.inverse_mass

    q_errors, p_errors = [], []
    for node, equation in zip(GAUSS_NODES, (early, late), strict=True):
        decay, travel = trend.coast_from(node)
        frozen_decay, frozen_travel = coasting(frozen.friction, (1 - node) * duration)
        p_errors.append(decay.after(equation.sigma).plus(frozen_decay.after(frozen.sigma), -1))
        frozen_noise = M.after(frozen_travel.after(frozen.sigma))
        q_errors.append(travel.after(equation.sigma).plus(frozen_noise, -1))

    def from_W(weight: Linear, errors: list[Linear]) -> Linear:
        return weight.plus(errors[0].plus(errors[1]), 1 / 2)

    def from_H(weight: Linear, errors: list[Linear]) -> Linear:
        return weight.plus(errors[0].plus(errors[1], -1), _ROOT_3)

    decay, travel = trend.coast_from(0)
    return FreeFlow(
        inverse_mass=Linear(duration.new_ones(1, 1, 1)),  # it is inside the weights of q
        decay=decay,
        p_from_W=from_W(exact.p_from_W, p_errors),
        p_from_H=from_H(exact.p_from_H, p_errors),
        q_from_p=travel,
        q_from_W=from_W(M.after(exact.q_from_W), q_errors),
        q_from_H=from_H(M.after(exact.q_from_H), q_errors),
    )


class _Trend:
    """The friction and the inverse mass as straight lines across the interval."""

    def __init__(self, frozen: Equation, early: Equation, late: Equation, duration: Tensor) -> None:
        self.duration, self.friction = duration, frozen.friction
        self.inverse_mass = early.inverse_mass.plus(late.inverse_mass).times(1 / 2)
        self.mass_slope = late.inverse_mass.plus(early.inverse_mass, -1).times(_ROOT_3)
        # A line through an abrupt change could reach a friction so negative that it overflows.
        # This bound on the slope changes it by O(duration⁴).
        slope = late.friction.plus(early.friction, -1).times(_ROOT_3)
        steepness = (slope.scale * duration).square()
        if slope.matrix is not None:
            steepness = steepness * slope.matrix.square().sum((-2, -1))[..., None]
        self.friction_slope = slope.times(torch.rsqrt(1 + steepness))

    def coast_from(self, start: float) -> tuple[Linear, Linear]:
        """What a momentum at the fraction `start` has become at the end, and how far it moved q.

        This is the commutator-free Magnus method of order 4: two exact flows with constants.
        """
        halves = []
        for share in (1 / 6, 5 / 6):
            offset = start + share * (1 - start) - 1 / 2
            friction = self.friction.plus(self.friction_slope, offset)
            decay, travel = coasting(friction, (1 - start) / 2 * self.duration)
            halves.append((decay, self.inverse_mass.plus(self.mass_slope, offset).after(travel)))
        (first_decay, first_travel), (decay, travel) = halves
        return decay.after(first_decay), first_travel.plus(travel.after(first_decay))
