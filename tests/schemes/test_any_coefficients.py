"""For friction, mass and noise of every form and rank, the moments converge at the right order."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsde_conformal as tc
from tests.models import SPLITTINGS, model, positive_definite, slope, solve
from tests.oracles import exact_moments, method_moments
from torchsde_conformal._schemes import SCHEMES

# With noise of low rank, the next order can cancel the leading one on coarser steps.
STEPS = np.array([48, 96])


def as_matrix(value, d):
    value = torch.as_tensor(value)
    return value if value.ndim == 2 else torch.diag(value.expand(d))


@st.composite
def coefficients(draw, method):
    d = draw(st.integers(1, 3))
    torch.manual_seed(draw(st.integers(0, 999)))
    factor, twist = torch.randn(d, draw(st.integers(1, d))), torch.randn(d, d)
    some = torch.tensor(draw(st.lists(st.booleans(), min_size=d, max_size=d)))
    frictions = [0.0, 0.5 + torch.rand(())]
    if method in SPLITTINGS:
        frictions += [some * (0.5 + torch.rand(d)), factor @ factor.T / d + (twist - twist.T) / 2]
    friction = draw(st.sampled_from(frictions))
    inverse_mass = draw(st.sampled_from([0.7, 0.5 + torch.rand(d), positive_definite(d)]))
    sigmas = [0.8, ~some * torch.rand(d), factor, factor @ torch.randn(factor.shape[1], d + 1) / 2]
    return d, {
        "friction": friction,
        "inverse_mass": inverse_mass,
        "sigma": draw(st.sampled_from(sigmas)),
    }


# For a linear force, hessian_free4 takes the steps of conformal4.
@pytest.mark.parametrize("method", ["conformal2", "conformal3", "conformal4", "baoab"])
@settings(max_examples=20)
@given(st.data())
def test_the_moments_converge_at_the_methods_order(method, data):
    d, given = data.draw(coefficients(method))
    stiffness, y0 = 3 * positive_definite(d, 1), torch.randn(2 * d)
    matrices = {name: as_matrix(value, d) for name, value in given.items()}
    exact = exact_moments(stiffness, y0=y0, **matrices)
    sde, sde_without_noise = (
        model(force=lambda q: -q @ stiffness, **x) for x in (given, given | {"sigma": 0})
    )
    channels, errors = matrices["sigma"].shape[1], []
    # Every step is the same affine map of the state and the noise.
    for steps in STEPS:
        A = solve(sde_without_noise, method, torch.eye(2 * d), [0, 1 / steps], 1 / steps)[
            -1
        ].T.numpy()
        noise = method_moments(sde, 0 * y0, method, 1, channels, t1=1 / steps)[1]
        mean, covariance = y0.numpy(), 0 * noise
        for _ in range(steps):
            mean, covariance = A @ mean, A @ covariance @ A.T + noise
        errors.append(np.linalg.norm(np.c_[mean - exact[0], covariance - exact[1]]))
    assert slope(1 / STEPS, errors) == pytest.approx(SCHEMES[method].weak_order, abs=0.3)


@pytest.mark.parametrize("method", SPLITTINGS)
@pytest.mark.parametrize(
    "friction", [[[0, 1], [-1, 1]], [[1, -1], [-1, 1]], [[0, 0.01], [-0.01, 5]]]
)
def test_noise_of_low_rank_keeps_the_temperature(method, friction):
    sde = model(force=lambda q: -q * torch.tensor([1.0, 2.0]), friction=friction)
    covariance = tc.linear_moments(sde, torch.zeros(1, 4), t1=2.0**20, method=method, dt=2**-7)[1]
    torch.testing.assert_close(
        covariance[0], torch.tensor([1, 0.5, 1, 1]).diag(), rtol=0, atol=2e-4
    )
