"""`expectation` under drives and pulses, against the exact response of a damped spring."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import torchsde_conformal as tc
from benchmarks.coverage import FORCINGS, T1, forced_spring, response

REST = torch.zeros(1, 2)
POSITION = {"q": lambda y: y[:, 0]}


def mean_of(sde, **changes):
    settings = {"t1": T1, "observables": POSITION, "atol": 0.02, "seed": 0, "method": "baoab"}
    return tc.expectation(sde, REST, **settings | {"compile": True} | changes)


def check(result, exact):
    assert result.converged
    assert abs(result.mean["q"] - exact) < result.error["q"]


@pytest.mark.parametrize(
    ("kind", "cycles"),
    [*itertools.product(FORCINGS, [8, 100]), ("drive", 1024), ("smooth pulse", 1000)],
)
def test_the_bound_covers_drives_and_pulses(kind, cycles):
    force, exact = FORCINGS[kind](T1 / cycles, 0.83 * T1)
    check(mean_of(forced_spring(force, sigma=0.0), atol=0.05), exact)


def test_the_bound_covers_a_pulse_with_noise_in_float32():
    force, exact = FORCINGS["square pulse"](0.3, 8.3)
    settings = {"t1": T1, "observables": POSITION, "atol": 0.5, "seed": 0, "method": "baoab"}
    check(tc.expectation(forced_spring(force), REST.float(), **settings), exact)


def test_a_small_ripple_on_a_large_drive_is_resolved():
    def force(t):
        return torch.sin(t) + 1e-3 * torch.cos(2 * math.pi * 12.8 * t)

    exact = (
        quad(lambda t: math.sin(t) * response(t), 0, T1)[0]
        + 1e-3 * FORCINGS["drive"](1 / 12.8, 0)[1]
    )
    check(mean_of(forced_spring(force, sigma=0.0), atol=1e-4, method="conformal4"), exact)


def test_a_pulse_of_temperature_is_found():
    sde = tc.LangevinSDE(
        force=torch.neg, friction=0.5, kT=lambda t: 20.0 * ((t > 8.35) & (t < 8.55))
    )
    result = mean_of(sde, observables={"q": lambda y: y[:, 0] ** 2}, atol=1.0)
    check(result, quad(lambda t: 20 * response(t) ** 2, 8.35, 8.55)[0])


def test_a_plain_model_that_reads_the_time_in_python():
    class Pushed:
        noise_type, sde_type = "diagonal", "ito"

        def f(self, t, y):
            push = 20 * math.exp(-(((float(t) - 8.3) / 0.02) ** 2))
            return torch.stack([y[:, 1], push - y[:, 0] - 0.5 * y[:, 1]], 1)

        def g(self, t, y):
            return torch.zeros_like(y)

    result = mean_of(Pushed(), compile=False, method="heun")
    check(result, quad(lambda t: 20 * np.exp(-(((t - 8.3) / 0.02) ** 2)) * response(t), 8, 8.6)[0])
    assert "a pulse shorter than" in str(result)


@pytest.mark.parametrize(
    ("kind", "width"), [("square pulse", 1e-10), ("smooth pulse", 1e-7), ("drive", 1e-5)]
)
def test_what_is_too_brief_to_resolve_gets_no_bound(kind, width):
    force, _ = FORCINGS[kind](width, 8.3)
    with pytest.warns(UserWarning, match="no error bound.*`dt_max`"):
        result = mean_of(forced_spring(force), compile=False)
    assert (result.converged, result.error["q"]) == (False, math.inf)


def test_no_step_is_longer_than_dt_max():
    sde = tc.LangevinSDE(force=torch.neg, friction=0.5, sigma=0.0)
    assert mean_of(sde, dt_max=0.11, compile=False).dt <= 0.11 / 4 < mean_of(sde, compile=False).dt
