"""The exact solution of `dq = M p dt, dp = -v p dt + σ dW`, driven by a given Brownian path.

The noise in `p` and `q` is a linear function of the increment `W` and the Lévy area `H`. Its
weights are those of the conditional mean, with the last one enlarged to restore the full variance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.equation import Equation
from .._model.linear import Linear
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
        return (
            q + self.inverse_mass(self.q_from_p(p) + self.q_from_W(W) + self.q_from_H(H)),
            self.decay(p) + self.p_from_W(W) + self.p_from_H(H),
        )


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
    """Accurate for all `z >= 0`, derivatives included."""
    # The closed forms cancel near zero. Each branch gets a harmless argument where it is not
    # used, or its gradient would be NaN.
    is_small = z < _SERIES_BELOW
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


def free_flow(equation: Equation, duration: float) -> FreeFlow:
    if not _is_elementwise(equation):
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


def thermostat(equation: Equation, duration: float) -> Thermostat:
    if _is_elementwise(equation):
        z = equation.friction.scale * duration
        spread = phi_functions(2 * z).first.sqrt()
        return Thermostat(Linear(torch.exp(-z)), equation.sigma.times(spread))
    Z, scale, sigma = _matrices(equation, duration)
    decay, covariance = linear_flow(-Z, sigma @ sigma.T)
    p_from_W = enlarge(matrix_phi_functions(Z)[0] @ sigma, covariance)
    return Thermostat(Linear.dense(decay), Linear(scale, p_from_W))


def _is_elementwise(equation: Equation) -> bool:
    friction, sigma = equation.friction, equation.sigma
    return friction.is_scalar or (friction.matrix is None and sigma.matrix is None)


def _matrices(equation: Equation, duration: float) -> tuple[Tensor, Tensor, Tensor]:
    rate, friction = equation.friction.split(equation.dimension)
    return rate * duration * friction, *equation.sigma.split(equation.dimension)


def _coupled_flow(equation: Equation, duration: float) -> FreeFlow:
    Z, scale, sigma = _matrices(equation, duration)
    d, identity = len(Z), torch.eye(len(Z), dtype=Z.dtype, device=Z.device)
    first, second, third = matrix_phi_functions(Z)

    # In units of the duration, follow p and η = ∫p - p. The part of η that W leaves open is
    # (I + Z) times that of ∫p, which keeps it well scaled at any friction.
    drift = torch.nn.functional.pad(torch.cat([identity + Z, -Z]), (d, 0))
    source = torch.cat([-sigma, sigma])
    flow, covariance = linear_flow(drift, source @ source.T)
    from_W = (second - first) @ sigma
    from_H = 12 * (3 / 2 * second - third - first / 2) @ sigma
    from_H = enlarge(from_H, 12 * (covariance[:d, :d] - from_W @ from_W.T))
    area_weight = torch.linalg.solve(identity + Z, from_H)
    return FreeFlow(
        inverse_mass=equation.inverse_mass,
        decay=Linear.dense(flow[d:, d:]),
        p_from_W=Linear(scale, first @ sigma),
        p_from_H=Linear(scale, -Z @ area_weight),
        q_from_p=Linear.dense(duration * first),
        q_from_W=Linear(scale, duration * second @ sigma),
        q_from_H=Linear(scale, duration * area_weight),
    )
