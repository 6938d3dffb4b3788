"""Forces that jump, end or blow up in time, for both kinds of model."""

import math

import numpy as np
import pytest
import torch
import torchsde
from scipy.interpolate import interp1d

import torchsde_conformal as tc
from tests.models import model, slope, solve
from tests.recognition.plain import by_column
from torchsde_conformal._schemes import SCHEMES

KINDS = {
    "plain": lambda u: by_column(lambda t, x, v: (v, u(t) - x - v), (0, 0)),
    "stated": lambda u: model(force=lambda t, q: u(t) - q, sigma=0.0, time_dependent=True),
}
KIND = pytest.mark.parametrize("driven", KINDS.values(), ids=KINDS)
REST, VOLTS = torch.zeros(1, 2), torch.tensor([1.0, -2.0, 0.5, 3.0])


def spring_under(pieces):
    """From rest, under each (force, duration) in turn."""
    y = torch.tensor([0.0, 0.0, 1.0])
    for force, duration in pieces:
        y = torch.matrix_exp(duration * torch.tensor([[0, 1, 0], [-1, -1, force], [0, 0, 0.0]])) @ y
    return y[None, :2]


@KIND
@pytest.mark.parametrize(
    "held",
    [
        lambda t: VOLTS[int(t / 0.3)],
        lambda t: VOLTS[torch.bucketize(t, 0.3 * torch.arange(1, 4))],
        lambda t: 1 - 3 * (t >= 0.3) + 1.25 * (1 + (t - 0.6).sign()) + 2.5 * (t / 0.9).floor(),
    ],
    ids=["python", "closed on the right", "arithmetic"],
)
def test_an_input_that_jumps_between_steps_keeps_the_order(method, driven, held):
    steps, exact = [0.3 / 4, 0.3 / 8], spring_under([(u, 0.3) for u in VOLTS.tolist()])
    errors = [(solve(driven(held), method, REST, [0, 1.2], h)[-1] - exact).norm() for h in steps]
    assert slope(steps, errors) == pytest.approx(SCHEMES[method].weak_order, abs=0.2)


@KIND
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, {"compile": True}], ids=["eager", "compiled"])
def test_a_pulse_with_its_edges_in_ts_has_its_impulse(driven, dtype, options):
    sde, ts = driven(lambda t: 100.0 * ((t >= 1) & (t < 1.01))), torch.tensor([0, 1, 1.01, 2])
    exact = spring_under([(100.0, 0.01), (0.0, 0.99)]).to(dtype)
    for method in ("conformal4", "baoab"):
        found = solve(sde, method, REST.to(dtype), ts.float(), 0.1, options=options)[-1]
        torch.testing.assert_close(found, exact, rtol=0, atol=2e-3)


def test_an_integrand_and_an_extra_force_may_jump_too():
    def step(t, q, p):
        return (t > 0.5) * torch.ones_like(q)

    sde = model(extra_force=step, friction=0.0, sigma=0.0, integrals={"on": step})
    sde.potential = None
    end = solve(sde, "conformal4", sde.pack(q=torch.zeros(1, 1)), [0, 0.5, 1], 0.25)[-1]
    torch.testing.assert_close(end, torch.tensor([[0.125, 0.5, 0.5]]))


@KIND
def test_a_smooth_drive_costs_no_more_forces(driven):
    def count(drive, steps):
        calls = []
        solve(driven(lambda t: calls.append(1) or drive(t)), "baoab", REST, [0, 1], 1 / steps)
        return len(calls)

    assert count(torch.sin, 400) - count(torch.sin, 300) == 100


@KIND
@pytest.mark.parametrize(("t0", "t1"), [(0, 0.3), (0.7, 1.1), (-0.3, -0.1)])
def test_the_model_sees_no_time_outside_ts(method, driven, t0, t1):
    seen, signal = [], interp1d([t0, t1], [1.0, 1.0])
    recorded = driven(lambda t: seen.append(t.item()) or float(signal(t.item())))
    found = solve(recorded, method, REST.float(), [t0, t1], 0.01)[-1]
    torch.testing.assert_close(found, spring_under([(1.0, t1 - t0)]).float(), rtol=0, atol=1e-4)
    assert t0 <= min(seen) < max(seen) <= t1


@KIND
@pytest.mark.parametrize("as_number", [float, lambda t: t], ids=["python", "torch"])
def test_a_pole_at_the_end_is_named_and_avoided(driven, as_number):
    sde = driven(lambda t: (1 - as_number(t)) ** -0.5)
    with pytest.warns(tc.StabilityWarning, match="not finite at t=1, an end of `ts`"):
        found = solve(sde, "conformal4", REST, [0, 1], 0.01)[-1]
    # With t = 1 - s², the force gives an impulse of 2 ds.
    exact = spring_under([(2 / (2 * s), 2 * s / 400) for s in np.linspace(799, 1, 400) / 800])
    torch.testing.assert_close(found, exact, rtol=0, atol=0.1)


@KIND
def test_a_time_that_float32_freezes_is_warned_of_at_once(driven):
    t0 = 1.7e9
    sde, ts = driven(lambda t: torch.cos(3 * (t - t0))), np.array([t0, t0 + 1])
    with pytest.warns(tc.StabilityWarning, match="float32 distorts the passing of time"):
        torchsde.sdeint(sde, REST.float(), ts, method="conformal4", dt=0.1)
    steady = KINDS["plain"](lambda t: 1.0)
    found = torchsde.sdeint(steady, REST.float(), ts, method="conformal4", dt=0.1)[-1]
    assert math.dist(found[0], spring_under([(1.0, 1.0)])[0]) < 1e-5
