"""The potentials and forces that users bring."""

import math

import pytest
import torch
from torch.autograd.function import once_differentiable

import torchsde_conformal as tc
from tests.models import coupled, free, harmonic, mlp, model, slope, solve
from tests.oracles import method_moments
from torchsde_conformal._schemes import SCHEMES


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, q):
        ctx.save_for_backward(q)
        return harmonic(q)

    @staticmethod
    @once_differentiable
    def backward(ctx, cotangent):
        return cotangent[:, None] * ctx.saved_tensors[0]


def numpy_force(q):
    return torch.from_numpy(-q.numpy())


def test_a_constant_force_accelerates_a_mass(method):
    for function in ({"potential": lambda q: -q.sum(-1)}, {"force": torch.ones_like}):
        end = solve(model(**function, mass=4.0, friction=0.0, sigma=0.0), method)[-1, 0]
        assert end.tolist() == pytest.approx([0.125, 1.0], rel=1e-14)


def test_friction_slows_a_free_particle(method):
    end = solve(model(free, sigma=0.0), method, torch.tensor([[0.0, 1.0]]))[-1, 0]
    assert end[1] == pytest.approx(1 / math.e, rel=1e-14)


def test_a_free_particle_without_friction_diffuses(method):
    sde = model(free, friction=0.0, sigma=1.0)
    variances = method_moments(sde, torch.zeros(2), method, 10, channels=1)[1].diagonal()
    # Without the Lévy area, q misses the h²/12 that it carries.
    missing = 0 if SCHEMES[method].needs_area else 0.1**2 / 12
    assert variances == pytest.approx([1 / 3 - missing, 1], rel=1e-13)


def test_a_driven_force_is_integrated_at_the_methods_order(method):
    sde = model(
        force=lambda t, q: torch.cos(t).expand_as(q), friction=0.0, sigma=0.0, time_dependent=True
    )
    errors = [solve(sde, method, dt=dt)[-1, 0, 1] - math.sin(1) for dt in (0.1, 0.05)]
    assert slope([0.1, 0.05], errors) == pytest.approx(SCHEMES[method].weak_order, abs=0.05)


@pytest.mark.parametrize(
    ("potential", "force"),
    [
        (coupled, lambda q: -q - 0.4 * q**3 + torch.sin(q.sum(-1, keepdim=True)) / 2),
        (lambda q: harmonic(q)[:, None], torch.neg),
        (lambda q: q.abs().sum(-1), lambda q: -q.sign()),
        (lambda q: q.clamp(min=0).sum(-1), lambda q: -(q > 0).to(q)),
        (lambda q: q[:, 0] ** 2, lambda q: q * torch.tensor([-2.0, 0.0])),
        (lambda q: torch.ones(len(q)), torch.zeros_like),
        (lambda q: harmonic(q) * torch.tensor(2.0).detach(), lambda q: -2 * q),
    ],
    ids=["coupled", "column", "abs", "ramp", "ignores one", "constant", "harmless detach"],
)
def test_a_potential_and_its_force_give_the_same_paths(method, potential, force):
    y0 = torch.randn(5, 4)
    found, expected = (
        solve(x, method, y0, [0, 0.2]) for x in (model(potential), model(force=force))
    )
    torch.testing.assert_close(found, expected)


def test_a_force_may_use_autograd_itself(method):
    def force(q):
        return -torch.autograd.grad(coupled(q.requires_grad_()).sum(), q, create_graph=True)[0]

    ys = solve(model(force=force), method)
    assert not ys.requires_grad
    torch.testing.assert_close(ys, solve(model(coupled), method))


@pytest.mark.parametrize("name", [*SCHEMES, "euler"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_evaluation_modes_give_the_same_paths(name, mode):
    def run():
        torch.manual_seed(1)
        network, scale = mlp(2), torch.rand(2)
        sde = model(lambda q: network(scale * q), mass=torch.rand(2) + 1)
        bm = tc.GridBrownian(dt=0.05, size=(3, 2))
        return solve(sde, name, torch.randn(3, 4), bm=bm)

    with mode():
        found = run()
    assert not found.requires_grad
    torch.testing.assert_close(found, run().detach(), rtol=0, atol=1e-15)


# All methods share the check, so each kind of cut meets one of them.
@pytest.mark.parametrize(
    ("name", "potential"),
    [
        ("euler", lambda q: harmonic(q.detach())),
        ("conformal2", lambda q: torch.from_numpy(q.numpy() ** 2).sum(-1)),
        ("conformal3", lambda q: harmonic(q) + (q.detach() ** 4).sum(-1)),
        ("baoab", lambda q: harmonic(q) + (q.detach() ** 4).sum(-1)),
        ("conformal4", lambda q: torch.ones((), requires_grad=True) * harmonic(q.data / 1e-9)),
        ("hessian_free4", torch.no_grad()(harmonic)),
    ],
)
def test_a_potential_cut_off_from_autograd_is_refused(name, potential):
    with pytest.raises(ValueError, match=r"`potential` depends on q, but is cut off.*`force=`"):
        solve(model(potential), name)


def test_the_drift_refuses_a_cut_off_potential_outside_sdeint_too():
    with pytest.raises(ValueError, match="cut off from autograd"):
        model(lambda q: harmonic(q.detach())).f(0.0, torch.ones(3, 2))


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("conformal2", {"potential": OnceDifferentiable.apply}),
        ("conformal3", {"potential": lambda q: OnceDifferentiable.apply(q) + harmonic(q)}),
        ("conformal4", {"potential": lambda q: OnceDifferentiable.apply(q) + harmonic(q)}),
        ("conformal4", {"force": numpy_force}),
        ("conformal2", {"force": lambda q: -q.detach()}),
    ],
)
def test_a_missing_derivative_is_refused_and_baoab_does_without(name, function):
    sde, y0 = model(**function), torch.randn(3, 4)
    with pytest.raises(ValueError, match=r'has no (second )?derivative.*method="baoab"'):
        solve(sde, name, y0)
    assert solve(sde, "baoab", y0).isfinite().all()
    with pytest.raises(ValueError, match="unless you train through it"):
        solve(sde, "baoab", y0.requires_grad_())


def test_baoab_follows_a_numpy_force():
    torch.testing.assert_close(solve(model(force=numpy_force), "baoab"), solve(model(), "baoab"))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            {"potential": lambda q: q**2},
            r"`potential` must return.*\(4,\).*got shape \(4, 2\).*sum",
        ),
        ({"potential": lambda q: q.sum()}, r"`potential` must return.*got shape \(\)"),
        ({"potential": lambda q: 0.0}, "`potential` must return a tensor.*float"),
        ({"force": lambda q: q.sum(-1)}, r"`force` must return.*\(4, 2\).*got shape \(4,\)"),
    ],
)
def test_a_wrong_shape_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        solve(model(**function), "conformal4", torch.zeros(4, 4))


def mean_field(q):
    return harmonic(q - q.mean(0)) + (q**4).sum(-1) / 4


@pytest.mark.parametrize("name", ["conformal2", "conformal3"])
@pytest.mark.parametrize(
    "function", [{"potential": mean_field}, {"force": lambda q: q.roll(1, 0) - q}]
)
def test_an_implicit_method_refuses_coupled_paths(name, function):
    with pytest.raises(ValueError, match=r"couples the paths.*`shape=`"):
        solve(model(**function), name)


@pytest.mark.parametrize("name", ["conformal4", "baoab"])
def test_an_explicit_method_solves_coupled_paths_as_one_system(name):
    y0 = torch.randn(4, 2)
    whole = model(lambda q: mean_field(q.T).sum()[None], sigma=0.0)
    expected = solve(whole, name, y0.T.reshape(1, 8))[-1].reshape(2, 4).T
    torch.testing.assert_close(solve(model(mean_field, sigma=0.0), name, y0)[-1], expected)
