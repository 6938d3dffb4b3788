"""Weak orders for noise that is not additive on the velocities, without sampling.

For `dy = A y dt + Σ Bₖ y dWₖ`, with a constant 1 as the last entry of `y`, a step is linear in `y`.
Gauss-Hermite quadrature over its noise then gives its exact map of the second moments.
"""

import itertools

import numpy as np
import pytest
import torch
import torchsde

import torchsde_conformal as tc
from tests.models import slope
from tests.recognition.plain import Plain

A = torch.tensor([[0, 1.0, 0], [-1, -0.7, 0.3], [0, 0, 0]])
# Row k holds the amplitude of the noise on column k, as a function of (x, v, 1).
NOISES = {
    "by position": ([[0, 0, 0], [0.8, 0, 0.5]], 2),
    "by velocity": ([[0, 0, 0], [0, 0.6, 0.4]], 2),
    "on a position": ([[0, 0, 0.5], [0, 0, 0.8]], 2),
    "each by its own column": ([[0.4, 0, 0.2], [0, 0.6, 0.4]], 2),
    "each by the other": ([[0, 0.8, 0], [0.9, 0, 0]], 1),
}


class Halves(torchsde.BaseBrownian):
    """One step of length `h`, whose two halves have the given increments."""

    dtype, device, shape, levy_area_approximation = torch.float64, "cpu", None, "space-time"

    def __init__(self, halves, h):
        self.halves, self.h, self.shape = halves, h, halves[0].shape

    def __call__(self, ta, tb, return_U=False):
        first, second = self.halves
        W, H = (first if ta == 0 else second), 0
        if tb - ta > 0.75 * self.h:
            W, H = first + second, (first - second) / 12**0.5
        return (W, (tb - ta) * (H + W / 2)) if return_U else W

    def __repr__(self):
        return "Halves"


def moment_map(sde, method, h):
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    grid = torch.tensor(list(itertools.product(range(5), repeat=4)))
    normals, weights = (
        torch.tensor(nodes)[grid],
        torch.tensor(weights / weights.sum())[grid].prod(1),
    )
    bm = Halves(((h / 2) ** 0.5 * normals).repeat(3, 1).chunk(2, 1), h)
    starts = torch.eye(3)[:, :2].repeat_interleave(len(grid), 0)
    *units, origin = torchsde.sdeint(sde, starts, [0, h], bm, method, h)[-1].chunk(3)
    step = torch.stack([*(x - origin for x in units), origin], dim=-1)
    step = torch.cat([step, torch.eye(3)[2].expand(len(grid), 1, 3)], dim=1)
    return torch.einsum("n,nij,nkl->ikjl", weights, step, step).reshape(9, 9)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("name", NOISES)
def test_weak_order(method, name, sde_type):
    rows, order = torch.tensor(NOISES[name][0]), NOISES[name][1]

    def affine(matrix):
        return lambda t, y: y @ matrix[:2, :2].T + matrix[:2, 2]

    sde = Plain(affine(A), affine(rows), sde_type=sde_type)
    B = [torch.eye(3)[k][:, None] * rows[k] for k in range(2)]
    drift = A + (sde_type != "ito") * sum(x @ x for x in B) / 2
    generator = torch.kron(drift, torch.eye(3)) + torch.kron(torch.eye(3), drift)
    exact = torch.matrix_exp(generator + sum(torch.kron(x, x) for x in B))
    counts = np.array([16, 32, 64])
    errors = [
        (moment_map(sde, method, 1 / n).matrix_power(n) - exact).norm() for n in counts.tolist()
    ]
    # In Itô's calculus, the term that order 1 lacks does not reach the second moments.
    assert slope(1 / counts, errors) == pytest.approx(2 if sde_type == "ito" else order, abs=0.15)
    assert tc.explain(sde, torch.randn(3, 2), method=method).weak_order == order
