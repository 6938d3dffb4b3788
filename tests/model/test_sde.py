"""`LangevinSDE` as a torchsde SDE and as a module."""

import io

import pytest
import torch
import torchsde
from torch import nn
from torch.nn.utils import parametrize

import torchsde_conformal as tc
from tests.models import assert_variance, coupled, mlp, model, positive_definite, solve


def test_the_drift_and_the_diffusion():
    M, friction, sigma = positive_definite(3), positive_definite(3, 1), torch.randn(3, 4)
    sde = model(inverse_mass=M, friction=friction, sigma=sigma)
    q, p, noise = torch.randn(5, 3), torch.randn(5, 3), torch.randn(5, 4)
    y, g = sde.pack(q=q, p=p), torch.cat([torch.zeros(3, 4), sigma])
    torch.testing.assert_close(sde.f(0.0, y), torch.cat([p @ M, -q - p @ friction.T], dim=1))
    torch.testing.assert_close(sde.g(0.0, y), g.expand(5, 6, 4))
    torch.testing.assert_close(sde.g_prod(0.0, y, noise), noise @ g.T)


def test_the_drift_follows_a_change_in_place_and_an_equal_model_does_not():
    y, changed, equal = torch.ones(1, 2), model(friction=0.75), model(friction=0.75)
    assert changed.f(0.0, y).tolist() == [[1, -1.75]]
    changed.friction.data.fill_(2)
    assert changed.f(0.0, y).tolist() == [[1, -3]]
    assert equal.f(0.0, y).tolist() == [[1, -1.75]]
    assert equal.f(0.0, y.float()).dtype == torch.float32


def test_the_temperature_sets_the_noise_by_fluctuation_and_dissipation():
    mass, friction = positive_definite(3), torch.eye(3) + torch.rand(3, 3) / 4
    sigma = model(mass=mass, friction=friction, kT=0.7).g(0.0, torch.zeros(1, 6))[0, 3:]
    torch.testing.assert_close(sigma @ sigma.T, 0.7 * (friction @ mass + mass @ friction.T))


@pytest.mark.parametrize(
    "name", ["midpoint", "heun", "reversible_heun", "euler_heun", "conformal2"]
)
def test_stratonovich_solvers_solve_the_same_equation(name):
    bm = tc.GridBrownian(dt=2**-9, size=(4, 1), seed=0)
    found = solve(model(coupled, sde_type="stratonovich"), name, ts=[0, 0.25], dt=2**-8, bm=bm)
    expected = solve(model(coupled), "conformal4", ts=[0, 0.25], dt=2**-6, bm=bm)
    torch.testing.assert_close(found, expected, rtol=0, atol=2**-8)


def test_pack_and_unpack():
    sde, q, p = model(shape=(7, 3)), torch.randn(4, 7, 3), torch.randn(4, 7, 3)
    y = sde.pack(q=q, p=p)
    assert torch.equal(y, torch.cat([q.flatten(1), p.flatten(1)], dim=1))
    assert torch.equal(sde.unpack(y.expand(5, -1, -1)).p, p.expand(5, -1, -1, -1))
    assert torch.equal(sde.unpack(sde.pack(q=q)).p, 0 * q)


def test_thermal_momenta_have_the_maxwell_covariance():
    mass, direction = positive_definite(3), torch.tensor([1.0, -2.0, 1.0])
    p = model(mass=mass, kT=0.3).thermal_momenta(torch.zeros(50_000, 3))
    assert_variance(p, 0.3 * mass.diagonal())
    assert_variance(p @ direction, 0.3 * direction @ mass @ direction)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: model().pack(q=torch.zeros(5)), r"`q` must have shape \(batch, d\).*q\[:, None\]"),
        (lambda: model(shape=(7, 3)).pack(q=torch.zeros(2, 21)), r"\(batch, 7, 3\), got \(2, 21\)"),
        (lambda: model().pack(q=torch.zeros(5, 1), p=torch.zeros(4, 1)), "`p` must have q's shape"),
        (lambda: model().unpack(torch.zeros(5, 3)), "`y` must hold.*even width"),
        (lambda: model(sigma=1.0).thermal_momenta(torch.zeros(5, 1)), "needs a temperature"),
        (lambda: tc.PerSample([[1.0]]), r"`PerSample`.*got shape \(1, 1\)"),
    ],
)
def test_mistakes(action, message):
    with pytest.raises(ValueError, match=message):
        action()


def trainable(seed):
    torch.manual_seed(seed)
    return model(
        mlp(1),
        friction=nn.Parameter(torch.rand(())),
        kT=tc.PerSample(torch.rand(4)),
        mass=1.0 + seed,
    )


def test_a_state_dict_carries_the_whole_model(method):
    source, target, stored = trainable(1), trainable(2), io.BytesIO()
    torch.save(source.state_dict(), stored)
    stored.seek(0)
    target.load_state_dict(torch.load(stored, weights_only=True))
    assert torch.equal(solve(target, method), solve(source, method))


def test_the_keys_of_a_state_dict_are_stable():
    network = {"potential.0.weight", "potential.0.bias", "potential.2.weight"}
    assert set(trainable(0).state_dict()) == {"friction", "kT.values", "mass", *network}


def test_to_converts_everything(method):
    expected = solve(trainable(1), method).float()
    sde = trainable(1).to(torch.float32)
    assert {x.dtype for x in sde.state_dict().values()} == {torch.float32}
    torch.testing.assert_close(solve(sde, method, torch.zeros(4, 2).float()), expected)


@pytest.mark.parametrize("sdeint", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_a_parametrization_keeps_a_coefficient_positive(method, sdeint):
    sde = model(friction=nn.Parameter(torch.tensor(1.0)))
    parametrize.register_parametrization(sde, "friction", nn.Softplus())
    (raw,) = sde.parameters()
    raw.data.fill_(-1.0)
    solve(sde, method, sdeint=sdeint).sum().backward()
    shifted = [
        solve(model(friction=nn.Softplus()(raw.data + step)), method).sum()
        for step in (1e-6, -1e-6)
    ]
    torch.testing.assert_close(raw.grad, (shifted[0] - shifted[1]) / 2e-6, rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", ["conformal4", "euler"])
def test_a_learned_coefficient_that_leaves_its_range_is_refused(name):
    sde = model(friction=nn.Parameter(torch.tensor(1.0)))
    sde.friction.data -= 1.5
    with pytest.raises(
        ValueError, match=r"`friction` must be zero or positive, got -0.5.*parametrize"
    ):
        solve(sde, name)


@pytest.mark.parametrize("method", ["conformal3", "conformal4"])
@pytest.mark.parametrize("sdeint", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_autocast_reaches_the_network_but_not_the_solver(method, sdeint):
    y0, mass = torch.randn(4, 4).float(), positive_definite(2)
    network, seen = mlp(2).float(), set()
    network.register_forward_hook(lambda module, inputs, output: seen.add(output.dtype))
    with torch.autocast("cpu", torch.bfloat16):
        exact = solve(model(mass=mass), method, y0, sdeint=sdeint)
        ys = solve(model(network, mass=mass), method, y0, sdeint=sdeint)
    ys.sum().backward()
    assert torch.equal(exact, solve(model(mass=mass), method, y0))
    assert (ys.dtype, seen) == (torch.float32, {torch.bfloat16})

    (expected,) = torch.autograd.grad(
        solve(model(network, mass=mass), method, y0).sum(), network[0].weight
    )
    assert (network[0].weight.grad - expected).norm() < 0.05 * expected.norm()
