"""Each method has its declared order: no lower, and no higher."""

import numpy as np
import pytest
import torch
import torchsde
from scipy.integrate import solve_ivp

import torchsde_conformal as tc
from benchmarks.kolmogorov import torch_mean_cosine
from tests.models import (
    SPLITTINGS,
    coupled,
    double_well,
    model,
    positive_definite,
    slope,
    solve,
    swirl,
)
from tests.oracles import documented_table, exact_moments, mean_cosine, method_moments
from torchsde_conformal._schemes import SCHEMES

# The error in E cos(q + p) at t=1 by number of steps, computed apart from this package: from each
# scheme's exact moments, and from its backward Kolmogorov operator.
OSCILLATOR_ERRORS = {
    "euler": {8: 0.09006, 32: 0.0218},
    "srk": {8: -0.00396, 32: -0.00023},
    "conformal2": {2: -0.08617, 8: -0.006958, 16: -0.001761, 32: -0.0004422, 128: -2.77e-5},
    "conformal3": {8: -0.000791, 16: -0.0001019, 32: -1.289e-5, 128: -2.031e-7},
    "conformal4": {2: -9.01e-5, 8: -3.493e-7, 16: -2.182e-8, 32: -1.364e-9, 64: -8.524e-11},
    "baoab": {2: -0.009013, 8: -0.0004505, 16: -0.0001114, 32: -2.776e-5, 128: -1.733e-6},
}
DOUBLE_WELL_MEAN = 0.62743165
DOUBLE_WELL_ERRORS = {
    "conformal2": {32: 0.003936, 64: 0.0009406},
    "conformal3": {16: -0.000963},
    "conformal4": {8: 2.177e-5, 16: 1.4e-6},
    "baoab": {8: -0.0056, 16: -0.001394},
}
STEPS = np.array([32, 64])


def oscillator_error(method, steps, a=1.0):
    sde = model(lambda q: a * q.square().sum(-1) / 2, friction=2.0, sigma=0.5, inverse_mass=a)
    y0 = torch.tensor([1.0, 3.0])
    exact = mean_cosine(*exact_moments(lambda t: [[a]], [[2.0]], [[a]], [[0.5]], y0))
    return mean_cosine(*method_moments(sde, y0, method, steps, channels=1)) - exact


def assert_weak_order(method, sde, y0, exact, channels, **settings):
    """In the mean and in the covariance alike."""
    found = [method_moments(sde, y0, method, steps, channels, **settings) for steps in STEPS]
    for moment in (0, 1):
        errors = [np.linalg.norm(pair[moment] - exact[moment]) for pair in found]
        assert slope(1 / STEPS, errors) == pytest.approx(SCHEMES[method].weak_order, abs=0.15)


@pytest.mark.parametrize("name", OSCILLATOR_ERRORS)
def test_weak_errors_on_the_oscillator(name):
    for steps, expected in OSCILLATOR_ERRORS[name].items():
        assert oscillator_error(name, steps) == pytest.approx(expected, rel=0.01)


def test_weak_order_at_another_stiffness(method):
    errors = [oscillator_error(method, steps, a=1.7) for steps in STEPS]
    assert slope(1 / STEPS, errors) == pytest.approx(SCHEMES[method].weak_order, abs=0.15)


@pytest.mark.parametrize("name", DOUBLE_WELL_ERRORS)
def test_weak_errors_and_order_on_the_double_well(name):
    sde, expected = model(double_well, friction=4.0, kT=0.5), DOUBLE_WELL_ERRORS[name]
    errors = [torch_mean_cosine(sde, name, n) - DOUBLE_WELL_MEAN for n in expected]
    assert errors == pytest.approx(list(expected.values()), rel=0.01)
    if name != "conformal3":  # whose h⁴ term still dominates at such steps
        order = slope([1 / n for n in expected], errors)
        assert order == pytest.approx(SCHEMES[name].weak_order, abs=0.15)


def test_weak_order_of_a_kernel_with_a_driven_force_dense_mass_and_rectangular_noise(method):
    stiffness, M, sigma = 3 * positive_definite(2, 1), positive_definite(2, 2), torch.randn(2, 3)

    def potential(t, q):
        return (1 + torch.sin(3 * t) / 2) * (q @ stiffness * q).sum(-1) / 2 - torch.cos(
            2 * t
        ) * q.sum(-1)

    y0 = torch.tensor([1.0, -0.5, 0.3, 2.0])
    exact = exact_moments(
        lambda t: (1 + np.sin(3 * t) / 2) * stiffness.numpy(),
        1.5 * np.eye(2),
        M,
        sigma,
        y0,
        drive=lambda t: np.cos(2 * t),
    )
    sde = model(potential, friction=1.5, inverse_mass=M, sigma=sigma, time_dependent=True)
    assert_weak_order(method, sde, y0, exact, channels=3, options={"compile": True})


@pytest.mark.parametrize("method", SPLITTINGS)
@pytest.mark.parametrize("channels", [1, 2, 3])
@pytest.mark.parametrize(
    "friction", [[0.5, 3.0], [[2.0, 1.5], [-0.7, 1.0]]], ids=["vector", "matrix"]
)
def test_weak_order_with_friction_that_does_not_commute_with_the_noise(method, friction, channels):
    stiffness, M, sigma = (
        3 * positive_definite(2, 1),
        positive_definite(2, 2),
        torch.randn(2, channels),
    )
    y0 = torch.tensor([1.0, -0.5, 0.3, 2.0])
    matrix = np.diag(friction) if np.ndim(friction) == 1 else friction
    exact = exact_moments(lambda t: stiffness, matrix, M, sigma, y0)
    sde = model(force=lambda q: -q @ stiffness, friction=friction, inverse_mass=M, sigma=sigma)
    assert_weak_order(method, sde, y0, exact, channels)


def test_order_with_a_nonlinear_force_that_is_no_gradient(method):
    M, y0 = positive_definite(3), torch.randn(6)

    def rates(t, y):
        q, p = torch.from_numpy(y).chunk(2)
        return torch.cat([M @ p, np.cos(t) * swirl(q) - 0.7 * p]).numpy()

    exact = solve_ivp(rates, (0, 1), y0.numpy(), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    sde = model(
        force=lambda t, q: torch.cos(t) * swirl(q),
        friction=0.7,
        sigma=0.0,
        inverse_mass=M,
        time_dependent=True,
    )
    ends = [solve(sde, method, y0[None], dt=1 / n)[-1, 0].numpy() for n in STEPS]
    errors = np.linalg.norm(ends - exact, axis=1)
    assert slope(1 / STEPS, errors) == pytest.approx(SCHEMES[method].weak_order, abs=0.15)


def assert_strong_orders(sde, bm, orders):
    def end(name, steps):
        return solve(sde, name, y0, [0, 0.25], 1 / steps, bm=bm)[-1]

    y0 = torch.randn(bm.shape[0], 4)
    reference = end("srk", 2**9)
    for name, order in orders.items():
        errors = [(end(name, steps) - reference).norm() for steps in (32, 64)]
        assert slope([1 / 32, 1 / 64], errors) == pytest.approx(order, abs=0.15), name


@pytest.mark.parametrize("kind", ["grid", "interval"])
def test_all_methods_converge_to_one_path_at_their_strong_order(kind):
    if kind == "grid":
        bm = tc.GridBrownian(dt=2**-9, size=(200, 2), seed=1)
    else:
        bm = torchsde.BrownianInterval(
            0, 0.25, (200, 2), entropy=1, levy_area_approximation="space-time"
        )
    # With noise in p alone, srk gains half an order on its general guarantee.
    orders = {"euler": 1, "srk": 2} | {name: s.strong_order for name, s in SCHEMES.items()}
    assert_strong_orders(model(coupled, inverse_mass=positive_definite(2)), bm, orders)


@pytest.mark.parametrize("sigma", [[[0.0], [1.0]], [[0.5, -1.0, 0.3], [1.2, 0.4, -0.8]]])
def test_strong_order_with_a_friction_matrix(sigma):
    sde = model(coupled, friction=[[2.0, 1.5], [-0.7, 1.0]], sigma=sigma)
    bm = tc.GridBrownian(dt=2**-9, size=(200, len(sigma[0])), seed=1)
    assert_strong_orders(sde, bm, {name: SCHEMES[name].strong_order for name in SPLITTINGS})


def test_the_manuals_errors_on_the_oscillator():
    for name, error, _ in documented_table("methods.md", "| Method | Oscillator"):
        assert f"{abs(oscillator_error(name.strip('`'), 16)):.1e}" == f"{float(error):.1e}"
