"""Models that look simpler at the start than they are end in the right answer or a clear error."""

import pytest
import torch
import torchsde

import torchsde_conformal as tc
from tests.models import model, solve
from tests.recognition.plain import Plain, by_column, on_one_path, well

START = torch.tensor([[0.1, 0.0], [-0.2, 0.1], [0.0, 0.2]])
OPTIONS = pytest.mark.parametrize("options", [{}, {"compile": True}], ids=["eager", "compiled"])


def late(t):
    return (t - 0.8).relu()


def far(x):
    """Nonzero only in a strip that one path crosses, and no probe visits."""
    return (0.01 - (x - 0.9).square()).relu()


HIDDEN_FORCES = {
    "late": lambda t, x, v: -9 * late(t) * v**3,
    "rare": lambda t, x, v: -500 * far(x) * v,
    "at one speed": lambda t, x, v: -100 * far(v),
    "small": lambda t, x, v: 1e-9 * (v * x).sin(),
}


def stated(extra=None, **settings):
    defaults = {"friction": 0.5, "sigma": 0.8}
    extra_force = extra and (lambda t, q, p: extra(t, q, p))
    return model(force=lambda q: q - q**3 + 2, extra_force=extra_force, **defaults | settings)


@OPTIONS
@pytest.mark.parametrize("name", HIDDEN_FORCES)
def test_a_hidden_force_is_found(name, options):
    extra = HIDDEN_FORCES[name]
    found = solve(well(lambda *y: 2 + extra(*y)), "conformal4", START, dt=0.02, options=options)
    expected, without = (solve(x, "conformal4", START, dt=0.02) for x in (stated(extra), stated()))
    assert (found - expected).abs().max() < (without - expected).abs().max() / 20


@OPTIONS
def test_coefficients_that_change_late_keep_their_full_order(options):
    sde = by_column(
        lambda t, x, v: (v * (1 + late(t)), x - x**3 + 2 - (0.5 + 5 * late(t)) * v),
        lambda t, *_: (0, 0.8 + late(t)),
    )
    expected = stated(
        friction=lambda t: 0.5 + 5 * late(t),
        sigma=lambda t: 0.8 + late(t),
        inverse_mass=lambda t: 1 + late(t),
    )
    found = solve(sde, "conformal4", START, options=options)
    torch.testing.assert_close(found, solve(expected, "conformal4", START), rtol=0, atol=1e-12)


@OPTIONS
@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (well(lambda *_: 2, lambda t, x, v: (0, 0.8 + far(x))), "column 1 depends on the state"),
        (well(noise=lambda t, x, v: (0, 0.8 + late(t) * x)), "column 1 depends on the state"),
        (well(noise=lambda t, x, v: (0, 0.8 + 1e-9 * x)), "column 1 depends on the state"),
        (well(noise=lambda t, x, v: (late(t), 0.8)), "Column 0 .* position"),
        (by_column(lambda t, x, v: (v + late(t), -x), (0, 1)), "column 0, its rate looked like"),
    ],
)
def test_what_leaves_our_class_of_equations_is_refused(sde, message, options):
    with pytest.raises(ValueError, match=message):
        solve(sde, "baoab", START, dt=0.02, options=options)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, v, z: (v, -x - v - 30 * late(t) * z, 1 + x * x),
        lambda t, x, v, z: (v, -x - v * v.abs() - 30 * late(t) * z, 1 + x * x),
        lambda t, x, v, z: (v, -x - v, 1 - 30 * late(t) * z),
        lambda t, x, v, z: (v, -x - v - z, 30 * late(t) * x.cos()),
    ],
    ids=["integral acts", "beside a drag", "integral decays", "constant moves"],
)
def test_a_column_that_changes_its_role_is_followed(drift):
    sde, y0 = by_column(drift, (0, 1, 0)), torch.cat([START, torch.zeros(3, 1)], 1)
    found, expected = on_one_path(sde, y0, "conformal4", 2**-7), on_one_path(sde, y0, "srk", 2**-8)
    torch.testing.assert_close(found, expected, rtol=0, atol=0.005)


@OPTIONS
@pytest.mark.parametrize("extra", [lambda t, x, v: 0, lambda t, x, v: -(v**3)])
def test_a_model_that_overwrites_its_arguments_changes_nothing_else(extra, options):
    def overwriting(function):
        def call(t, y):
            value = function(t.clone(), y.clone())
            t.zero_(), y.mul_(0)
            return value

        return call

    tidy = well(lambda t, x, v: t + extra(t, x, v))
    sde, y0 = Plain(overwriting(tidy.f), overwriting(tidy.g)), START.clone()
    found = solve(sde, "conformal2", y0, options=options)
    torch.testing.assert_close(found, solve(tidy, "conformal2", START), rtol=0, atol=1e-12)
    assert y0.equal(START)


def test_a_wrong_structure_that_would_lose_the_paths_is_revised():
    def friction(t):
        return 400 * (2 * ((t > 0.01) & (t < 0.6)).to(t) - 1)  # negative at both probed times

    sde = by_column(lambda t, x, v: (v, -friction(t) * v), (0, 0))
    assert solve(sde, "baoab", START.float(), dt=0.001).isfinite().all()


def test_a_change_between_calls_is_seen():
    share, noise = torch.zeros(()), torch.zeros(())
    sde = well(lambda t, x, v: 2 - share * v**3, lambda t, x, v: (noise, 0.8))
    torch.testing.assert_close(solve(sde, "baoab", START), solve(stated(), "baoab", START))
    share += 1
    expected = solve(stated(lambda t, q, p: -(p**3)), "baoab", START)
    torch.testing.assert_close(solve(sde, "baoab", START), expected, rtol=0, atol=1e-6)
    noise += 1
    with pytest.raises(ValueError, match="noise on it"):
        solve(sde, "baoab", START)


def test_adaptive_steps_are_chosen_again_and_the_adjoint_follows():
    k = torch.tensor(200.0, requires_grad=True)
    sde, expected = well(lambda t, x, v: 2 - k * late(t) * v**3, (0, 0)), []
    for sdeint in (torchsde.sdeint, torchsde.sdeint_adjoint):
        end = solve(sde, "baoab", START, sdeint=sdeint, adaptive=True, rtol=1e-4, atol=1e-4)[-1]
        expected.append((end, *torch.autograd.grad(end.sum(), k)))
    torch.testing.assert_close(*expected)
    torch.testing.assert_close(end, on_one_path(sde, START, "srk", 2**-8), rtol=0, atol=0.005)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_alone_refutes_nothing(dtype):
    calls = []
    sde = by_column(
        lambda t, x, v: calls.append(1) or (v / 3, -0.1 * v + 40 * x - 40 * x**3), (0, 0.1)
    )
    y0 = (torch.tensor([1.0, 0.0]) + 1e-3 * torch.randn(5000, 2)).to(dtype)
    for y in (y0, y0[:1]):
        counts = []
        for steps in (1, 1, 51):
            calls.clear()
            solve(sde, "baoab", y, [0, steps / 100], 0.01)
            counts.append(len(calls))
        assert counts[2] - counts[1] == 2 * 50  # a force and its audit


def test_a_study_with_one_of_torchsdes_methods_refuses_a_late_noise_too():
    sde, observables = well(noise=lambda t, x, v: (0, 1 + late(t) * x)), {"x": lambda q, p: q[:, 0]}
    with pytest.raises(ValueError, match="depends on the state"):
        tc.ergodic_average(sde, START, t1=1.0, dt=0.1, method="heun", observables=observables)
