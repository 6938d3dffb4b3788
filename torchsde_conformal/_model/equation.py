"""The linear part of `dq = M p dt, dp = -f(q) dt - v p dt + σ dW`."""

from typing import NamedTuple

import torch
from torch import Tensor

from .coefficients import MATRIX_TOLERANCE
from .linear import Linear


class Equation(NamedTuple):
    friction: Linear
    inverse_mass: Linear
    sigma: Linear
    dimension: int

    @staticmethod
    def of(given: dict[str, Linear], d: int) -> "Equation":
        """Complete the coefficients that the user gave."""
        return Equation(given["friction"], inverse_mass(given), sigma(given, d), d)

    @property
    def channels(self) -> int:
        return self.dimension if self.sigma.matrix is None else self.sigma.matrix.shape[1]


def mass(given: dict[str, Linear]) -> Linear:
    return _symmetric(given["mass"]) if "mass" in given else inverse_mass(given).inverse()


def inverse_mass(given: dict[str, Linear]) -> Linear:
    return mass(given).inverse() if "mass" in given else _symmetric(given["inverse_mass"])


def sigma(given: dict[str, Linear], d: int) -> Linear:
    """The noise amplitude, as given or from `σσᵀ = kT (Γ M⁻¹ + M⁻¹ Γᵀ)`."""
    if "sigma" in given:
        return given["sigma"]
    friction, inertia = given["friction"], mass(given)
    # Each factor has its own root, so a zero in one leaves the others' gradients finite.
    if friction.is_scalar or (friction.matrix is None and inertia.matrix is None):
        unit = square_root(inertia).times((2 * friction.scale).sqrt())
    else:
        (rate, damping), (weight, masses) = friction.split(d), inertia.split(d)
        product = damping @ masses
        unit = Linear(rate.sqrt() * weight.sqrt(), _semidefinite_root(product + product.T))
    return unit.times(given["kT"].scale.sqrt())


def square_root(positive: Linear) -> Linear:
    matrix = None if positive.matrix is None else torch.linalg.cholesky(positive.matrix)
    return Linear(positive.scale.sqrt(), matrix)


def _symmetric(linear: Linear) -> Linear:
    # Keeps the gradient symmetric too, so that an optimiser's updates stay valid.
    if linear.matrix is None:
        return linear
    return Linear(linear.scale, (linear.matrix + linear.matrix.T) / 2)


def _semidefinite_root(covariance: Tensor) -> Tensor:
    """A factor `L` with `L Lᵀ = covariance`, which may be singular."""
    variances = covariance.diagonal().detach()
    negligible = 8 * len(covariance) * torch.finfo(covariance.dtype).eps
    root, failed = torch.linalg.cholesky_ex(covariance)
    if not failed and (root.diagonal() ** 2 > MATRIX_TOLERANCE * variances).all():
        return root

    # torch has no pivoted Cholesky, and the gradient of `eigh` fails on repeated eigenvalues.
    columns = [0 * covariance[0]] * len(covariance)
    remainder = covariance
    for _ in range(len(covariance)):
        share = torch.where(variances > 0, remainder.diagonal().detach() / variances, 0)
        pivot = int(share.argmax())
        if share[pivot] <= negligible:
            break
        columns[pivot] = remainder[pivot] / remainder[pivot, pivot].sqrt()
        remainder = remainder - torch.outer(columns[pivot], columns[pivot])

    sizes = variances.clamp_min(negligible * variances.abs().max()).sqrt()
    if (remainder.abs() > MATRIX_TOLERANCE * torch.outer(sizes, sizes)).any():
        raise ValueError(
            "No noise gives the temperature `kT` with this `friction` and `mass`: "
            "friction @ mass + mass @ friction.T must be positive semidefinite, but has the "
            f"eigenvalue {torch.linalg.eigvalsh(covariance.detach())[0]:.3g}. Use a friction "
            "of the form gamma @ inverse_mass with gamma symmetric, or give `sigma` instead."
        )
    return torch.stack(columns, dim=1)
