"""The exact solution of `dq = M p dt, dp = -v p dt + σ dW`, driven by a given Brownian path.

The noise in `p` and `q` is a linear function of the increment `W` and the Lévy area `H`. Its
weights are those of the conditional mean, with the last one enlarged to restore the full variance.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._model.equation import Equation, commute
from .._model.linear import Linear, identity_like
from .gaussian import enlarge, linear_flow, matrix_phi_functions

_SERIES_BELOW = 0.5
_SERIES_TERMS = 13


class FreeFlow(NamedTuple):
    inverse_mass: Linear
    decay: Linear
    p_from_W: Linear
    p_from_H: Linear
    q_from_p: Linear
    q_from_W: Linear
    q_from_H: Linear

    def __call__(self, q: Tensor, p: Tensor, W: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
        # The noise is summed first, since a kernel can do that before `p` is ready.
        q_noise = self.q_from_H.onto(self.q_from_W(W), H)
        q = self.inverse_mass.onto(q, self.q_from_p.onto(q_noise, p))
        return q, self.decay.onto(self.p_from_H.onto(self.p_from_W(W), H), p)


class Thermostat(NamedTuple):
    """The flow of `p` alone."""

    decay: Linear
    p_from_W: Linear

    def __call__(self, p: Tensor, W: Tensor) -> Tensor:
        return self.decay(p) + self.p_from_W(W)


class Phi(NamedTuple):
    first: Tensor  # (1 - exp(-z)) / z
    second: Tensor  # (1 - first) / z
    tilt: Tensor  # (second - first / 2) / z


def phi_functions(z: Tensor) -> Phi:
    """Accurate for all `z`, derivatives included."""
    # The closed forms cancel near zero. Each branch gets a harmless argument where it is not
    # used, or its gradient would be NaN.
    is_small = z.abs() < _SERIES_BELOW
    small, large = torch.where(is_small, z, 0), torch.where(is_small, 1, z)

    third = torch.zeros_like(z)
    for k in reversed(range(_SERIES_TERMS)):
        third = 1 / math.factorial(k + 3) - small * third
    second = 1 / 2 - small * third
    series = Phi(1 - small * second, second, second / 2 - third)

    first = -torch.expm1(-large) / large
    second = (1 - first) / large
    closed = Phi(first, second, (second - first / 2) / large)
    return Phi(*(torch.where(is_small, *pair) for pair in zip(series, closed, strict=True)))


def free_flow(equation: Equation, duration: Tensor) -> FreeFlow:
    if not commute(equation.friction, equation.sigma):
        return _coupled_flow(equation, duration)
    z, sigma = equation.friction.scale * duration, equation.sigma
    phi = phi_functions(z)
    area_weight = phi.first.sqrt() * (12 * phi.tilt).sqrt()
    return FreeFlow(
        inverse_mass=equation.inverse_mass,
        decay=Linear(torch.exp(-z)),
        p_from_W=sigma.times(phi.first),
        p_from_H=sigma.times(-z * area_weight),
        q_from_p=Linear(duration * phi.first),
        q_from_W=sigma.times(duration * phi.second),
        q_from_H=sigma.times(duration * area_weight),
    )


def thermostat(equation: Equation, duration: Tensor) -> Thermostat:
    if commute(equation.friction, equation.sigma):
        z = equation.friction.scale * duration
        spread = phi_functions(2 * z).first.sqrt()
        return Thermostat(Linear(torch.exp(-z)), equation.sigma.times(spread))
    Z, scale, sigma = _matrices(equation, duration)
    decay, covariance = linear_flow(-Z, sigma @ sigma.mT)
    p_from_W = enlarge(matrix_phi_functions(Z)[0] @ sigma, covariance, _spreads(Z, sigma))
    return Thermostat(Linear.dense(decay), Linear(scale, p_from_W))


def coasting(friction: Linear, duration: Tensor) -> tuple[Linear, Linear]:
    """What is left of a momentum after `duration`, and its integral until then."""
    if friction.matrix is None:
        z = friction.scale * duration
        return Linear(torch.exp(-z)), Linear(duration * phi_functions(z).first)
    Z = (friction.scale * duration)[..., None] * friction.matrix
    first = matrix_phi_functions(Z)[0]
    return Linear.dense(identity_like(Z) - Z @ first), Linear.dense(first).times(duration)


def _matrices(equation: Equation, duration: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`Z`, the friction times the duration; and `σ` as a factor for each path and a matrix."""
    Z = equation.friction.times(duration).as_matrix(equation.dimension)
    scale, sigma = equation.sigma.split(equation.dimension)
    leading = np.broadcast_shapes(Z.shape[:-2], sigma.shape[:-2])
    return Z.expand(*leading, -1, -1), scale, sigma.expand(*leading, -1, -1)


def _spreads(Z: Tensor, sigma: Tensor) -> Tensor:
    """A unit for each momentum: about the noise that reaches it within one relaxation time.

    Units that shrank with the step would make a momentum that has no noise of its own look as
    important as the others, and the correction for it would never vanish.
    """
    speed = (Z * Z.mT).square().sum((-2, -1), keepdim=True)
    rates = Z / (math.pi * torch.where(speed > 0, speed, 1) ** 0.25)
    reached = torch.linalg.solve(identity_like(Z) + rates, sigma)
    variances = (sigma.square() + reached.square()).sum(-1, keepdim=True)
    return torch.where(variances > 0, variances, 1).sqrt()


def _coupled_flow(equation: Equation, duration: Tensor) -> FreeFlow:
    Z, scale, sigma = _matrices(equation, duration)
    d, identity = equation.dimension, identity_like(Z)
    first, second, third = matrix_phi_functions(Z)

    # In units of the duration, follow p and η = ∫p - p. The part of η that W leaves open is
    # (I + Z) times that of ∫p, which keeps it well scaled at any friction.
    drift = torch.nn.functional.pad(torch.cat([identity + Z, -Z], dim=-2), (d, 0))
    source = torch.cat([-sigma, sigma], dim=-2)
    flow, covariance = linear_flow(drift, source @ source.mT)
    from_W = (second - first) @ sigma
    from_H = 12 * (3 / 2 * second - third - first / 2) @ sigma
    left_open = 12 * (covariance[..., :d, :d] - from_W @ from_W.mT)
    area_weight = torch.linalg.solve(identity + Z, enlarge(from_H, left_open, _spreads(Z, sigma)))
    return FreeFlow(
        inverse_mass=equation.inverse_mass,
        decay=Linear.dense(flow[..., d:, d:]),
        p_from_W=Linear(scale, first @ sigma),
        p_from_H=Linear(scale, -Z @ area_weight),
        q_from_p=Linear.dense(first).times(duration),
        q_from_W=Linear(scale * duration, second @ sigma),
        q_from_H=Linear(scale * duration, area_weight),
    )
