"""`OfPosition` among the other parts of a model, in the studies, and when it is misused."""

import io
import pickle

import numpy as np
import pytest
import torch
import torchsde
from torch import nn

import torchsde_conformal as tc
from tests.models import assert_variance, coupled, free, mlp, model, positive_definite, solve

Q = tc.OfPosition
POSITION = {"q": lambda q, p: q[:, 0]}


def everywhere(value, matrix=False):
    value = torch.as_tensor(value)
    return Q(lambda q: value.to(q).expand(len(q), *value.shape), matrix=matrix)


def bumpy(q):
    return 2 + q.flatten(1)[:, 0].sin()


@pytest.mark.parametrize(
    ("mass", "dtype"),
    [([1.0, 2.0, np.inf], torch.float32), (tc.PerSample([1, 2, 3, 4]), torch.float64)],
)
@pytest.mark.parametrize(
    ("name", "value", "others"),
    [
        ("friction", 2.0, {"kT": tc.PerSample([1.0, 2.0, 0.0, 0.5])}),
        ("friction", [1.0, 0.0, 3.0], {"sigma": lambda t: 1 + t}),
        ("kT", [1.0, 0.0, 3.0], {"friction": tc.PerSample([1.0, 2.0, 0.0, 0.5])}),
        ("sigma", positive_definite(3)[:, :2], {"friction": lambda t: 1 + t}),
    ],
)
def test_a_function_that_is_constant_gives_the_constants_paths(name, value, others, mass, dtype):
    def ends(value, method):
        sde = model(
            coupled,
            **{name: value, **others},
            mass=mass,
            integrals={"z": lambda t, q, p: (q * p).sum(1)},
        )
        return solve(sde, method, y0, [0, 0.25], 0.125, bm=bm)

    y0, function = torch.randn(4, 7, dtype=dtype), everywhere(value, np.ndim(value) == 2)
    bm = tc.GridBrownian(dt=0.125, size=(4, 2 if name == "sigma" else 3), seed=0, dtype=dtype)
    for method in ("baoab", "euler"):
        torch.testing.assert_close(ends(function, method), ends(value, method))


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_noise_follows_a_friction_matrix_of_any_rank(rank, dtype):
    factor, mass = torch.randn(500, 3, rank, dtype=dtype), positive_definite(3).to(dtype)
    gamma = factor @ factor.mT
    sde = model(friction=Q(lambda q: gamma, matrix=True), kT=0.7)
    sigma = sde.g(0.0, torch.zeros(500, 6, dtype=dtype))[:, 3:]
    tolerance = 1e-4 if dtype == torch.float32 else 1e-9
    torch.testing.assert_close(sigma @ sigma.mT, 1.4 * gamma, rtol=0, atol=tolerance)
    if dtype == torch.float64:
        sde = model(friction=Q(lambda q: gamma @ mass.inverse(), matrix=True), mass=mass)
        sigma = sde.g(0.0, torch.zeros(500, 6))[:, 3:]
        torch.testing.assert_close(sigma @ sigma.mT, 2 * gamma, rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mass", [[1e-26, 1e-26, 3e-22], [1.0, 2.0, 3.0]])
def test_rounding_does_not_make_a_friction_matrix_indefinite(dtype, mass):
    """A projection has cancellation on its diagonal, and this one fades through underflow."""
    axis = nn.functional.normalize(torch.randn(20_000, 3, dtype=dtype) ** 5)
    projection = torch.eye(3, dtype=dtype) - axis[:, :, None] * axis[:, None]
    strength = torch.logspace(12, -50, len(axis)).to(dtype)[:, None, None]
    unit = torch.tensor(mass).sqrt()
    friction = strength * projection * (unit[:, None] / unit).to(dtype)
    sde = model(friction=Q(lambda q: friction, matrix=True), mass=mass, kT=0.5)
    sigma = sde.g(0.0, torch.zeros(len(axis), 6, dtype=dtype))[:5000, 3:] / unit[:, None]
    torch.testing.assert_close(
        sigma @ sigma.mT / strength[:5000], projection[:5000].double(), rtol=0, atol=1e-5
    )


def test_friction_between_two_particles_conserves_their_momentum(method):
    def pair(q):
        return (-(q.diff() ** 2)).exp()[..., None] * torch.tensor([[1.0, -1], [-1, 1]])

    ys = solve(model(free, friction=Q(pair, matrix=True)), method, torch.randn(5, 4))
    torch.testing.assert_close(*ys[..., 2:].sum(-1), rtol=0, atol=1e-9)
    assert (ys[0] - ys[1])[:, 2].abs().max() > 0.1


@pytest.mark.parametrize(
    "function",
    [bumpy, lambda q: bumpy(q)[:, None], lambda q: bumpy(q)[:, None, None].expand(-1, 3, 1)],
)
def test_one_value_per_path_goes_to_the_paths_when_all_sizes_are_equal(function):
    y0 = torch.randn(3, 18)
    found = solve(model(friction=Q(function), shape=(3, 3)), "baoab", y0)
    expected = solve(model(friction=Q(lambda q: bumpy(q)[:, None].expand(-1, 9))), "baoab", y0)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("method", ["conformal2", "conformal4", "baoab"])
def test_the_cost_of_a_control_is_measured_in_the_local_noise(method):
    sigma = Q(bumpy)
    sde = model(sigma=sigma, extra_force=lambda t, q, p: t * sigma(q)[:, None])
    cost = solve(sde, method, dt=0.01, logqp=True)[1]
    torch.testing.assert_close(cost, torch.full((1, 4), 1 / 6), rtol=1e-4, atol=0)


def test_thermal_momenta_have_the_local_temperature():
    q = torch.tensor([[0.0], [1.0]]).repeat(20_000, 1)
    p = model(kT=Q(bumpy), mass=3.0).thermal_momenta(q)
    assert_variance(p.reshape(-1, 2), 3 * bumpy(q[:2]))


def network_model(seed):
    torch.manual_seed(seed)
    return model(friction=Q(nn.Sequential(mlp(1), nn.Softplus())))


def test_a_pickle_and_a_state_dict_carry_the_network():
    source, target, stored = network_model(1), network_model(2), io.BytesIO()
    torch.save(source.state_dict(), stored)
    stored.seek(0)
    target.load_state_dict(torch.load(stored, weights_only=True))
    for copy in (target, pickle.loads(pickle.dumps(source))):
        assert torch.equal(solve(copy, "baoab"), solve(source, "baoab"))


@pytest.mark.parametrize("name", ["conformal4", "euler", "srk"])
def test_the_adjoint_trains_the_network(name):
    sde, bm = network_model(1), tc.GridBrownian(dt=2**-7, size=(4, 1), seed=0)
    found, expected = (
        torch.autograd.grad(
            solve(sde, name, ts=[0, 0.25], dt=2**-6, bm=bm, sdeint=sdeint).square().sum(),
            sde.friction.fn[0][2].weight,
        )[0]
        for sdeint in (torchsde.sdeint_adjoint, torchsde.sdeint)
    )
    assert (found - expected).norm() < (1e-12 if name == "conformal4" else 0.05) * expected.norm()


def test_the_noise_type_follows_assignments():
    sde = model(friction=Q(bumpy))
    types = [sde.noise_type]
    for name, value in [("sigma", 1.0), ("sigma", Q(bumpy)), ("kT", 1.0), ("friction", 1.0)]:
        setattr(sde, name, value)
        types.append(sde.noise_type)
    assert types == ["general", "additive", "general", "general", "additive"]


@pytest.mark.parametrize(
    ("settings", "is_conformal"),
    [
        ({"friction": Q(bumpy)}, False),
        ({"kT": Q(bumpy)}, False),
        ({"kT": Q(lambda q: 2 + q.sin())}, True),
        ({"sigma": Q(lambda q: q.sum(1).cos()[:, None, None].expand(-1, 2, 1), matrix=True)}, True),
        ({"sigma": Q(lambda q: q.flip(1).sin()[..., None], matrix=True)}, False),
    ],
)
def test_explain_gives_the_order_and_the_geometry(method, settings, is_conformal):
    sde, y = model(coupled, **settings), torch.randn(3, 4)
    explanation, is_conformal = (
        tc.explain(sde, y, method=method),
        is_conformal and "h" not in method,
    )
    assert (explanation.weak_order, explanation.is_conformal) == (2, is_conformal)
    assert f"{next(iter(settings))}: a function of the position".replace("sigma", "noise") in str(
        explanation
    )
    if "friction" in settings:
        with pytest.raises(ValueError, match="one `friction` value"):
            tc.conformal_defect(sde, y, method=method, dt=0.3)
    else:
        assert (tc.conformal_defect(sde, y, method=method, dt=0.3).max() < 1e-12) == is_conformal


def test_an_average_resumes_only_with_the_same_function(tmp_path):
    def average(function, t1, **settings):
        settings |= {"observables": POSITION, "dt": 0.1, "seed": 0}
        return tc.ergodic_average(model(friction=Q(function)), torch.zeros(4, 2), t1=t1, **settings)

    average(bumpy, 1, checkpoint=(path := tmp_path / "run.pt"))
    with pytest.raises(ValueError, match="`friction` gives other values"):
        average(lambda q: bumpy(-q), 2, checkpoint=path)
    assert torch.equal(average(bumpy, 2, checkpoint=path).state, average(bumpy, 2).state)


def test_a_study_in_chunks_takes_values_for_each_path_and_names_the_path_at_fault():
    def compared(**settings):
        settings |= {"methods": ["baoab"], "observables": POSITION, "dts": [0.25, 0.125], "seed": 0}
        return tc.compare(sde, torch.zeros(8, 2), t1=0.5, **settings).strong_error["baoab"]

    rates = torch.linspace(1, 2, 8)
    sde = model(friction=Q(lambda q: rates * bumpy(q)))
    torch.testing.assert_close(compared(chunk_size=3), compared())
    sde.kT = Q(lambda t, q: 1 - t * 4 * (torch.arange(8) == 7), time_dependent=True)
    with pytest.warns(tc.StabilityWarning, match=r"`kT` must be zero or positive.* in path 7"):
        compared(chunk_size=3)


def test_expectation_shortens_a_step_that_throws_paths_out_of_range():
    """The paths stay within |q| < 1, but a step of length t1 is unstable."""
    sde = model(force=lambda q: -100 * q, kT=Q(lambda q: 1 - q**2 / 4))
    found = tc.expectation(
        sde, torch.tensor([[0.5, 0.0]]), t1=2.0, observables=POSITION, atol=0.02, seed=0
    )
    frequency = 99.75**0.5
    exact = 0.5 / np.e * (np.cos(2 * frequency) + np.sin(2 * frequency) / (2 * frequency))
    assert found.mean["q"] == pytest.approx(exact, abs=0.02)
    sde.kT = Q(lambda q: 0.4 + q)
    with pytest.raises(ValueError, match=r"^`kT` must be zero or positive"):
        tc.expectation(sde, torch.tensor([[0.5, 0.0]]), t1=2.0, observables=POSITION, atol=0.02)


def test_a_first_passage_ignores_what_lies_beyond_its_boundary():
    def escape(edge):
        sde, until = model(friction=Q(lambda q: edge - q)), lambda q, p: q[:, 0] > 0.5
        return tc.first_passage(
            sde, torch.ones(1, 2) * torch.tensor([0, 9]), until=until, t1=1, dt=0.02, seed=0
        )

    assert escape(0.5).mean == pytest.approx(0.5 / 9, rel=0.05)
    with pytest.raises(ValueError, match="`friction` must be zero or positive"):
        escape(0.2)


def test_function_transforms():
    def loss(a):
        return solve(model(friction=Q(lambda q: a * bumpy(q))), "conformal4", bm=bm).square().sum()

    a, bm = (
        torch.tensor([1.0, 2.0], requires_grad=True),
        tc.GridBrownian(dt=0.05, size=(4, 1), seed=0),
    )
    (expected,) = torch.autograd.grad(loss(a[0]) + loss(a[1]), a)
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(a.detach()), expected)


def test_equilibrium_mean_takes_such_a_friction_but_no_such_temperature():
    ys = torch.randn(50, 4, 2)
    found = tc.equilibrium_mean(model(friction=Q(bumpy)), ys, POSITION["q"])
    torch.testing.assert_close(found, ys[..., 0].mean())
    for name in ("kT", "sigma"):
        with pytest.raises(ValueError, match=f"`{name}` varies with .*the position"):
            tc.equilibrium_mean(model(**{name: Q(bumpy)}), ys, POSITION["q"])


def test_linear_moments_refuses_it():
    with pytest.raises(ValueError, match="depends on the position"):
        tc.linear_moments(model(kT=Q(bumpy)), torch.zeros(1, 2), t1=1.0)


def indefinite(q):
    return 1e-3 * (torch.eye(2) + q[:, :1, None] * (1 - torch.eye(2)))


@pytest.mark.parametrize(
    ("method", "compile"),
    [("conformal2", False), ("euler", False), ("baoab", True), ("euler", True)],
)
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"friction": Q(lambda q: 1e-3 * (1 - q))}, "`friction` must be zero or positive, got -"),
        (
            {"friction": 0.0, "sigma": Q(lambda q: 1e-6 * (1 - q).sqrt())},
            "`sigma` must be finite, got nan",
        ),
        ({"friction": Q(indefinite, matrix=True)}, "`friction` must have no negative eigenvalue"),
        ({"friction": Q(indefinite, matrix=True), "sigma": 0.0}, "no negative eigenvalue"),
    ],
)
def test_a_value_out_of_range_is_reported_with_its_time_and_path(
    method, compile, settings, message
):
    """Path 2 passes q = 1 soon after t = 0.5, and path 1 later."""
    y0 = torch.zeros(4, 4)
    y0[1:3, 0], y0[1:3, 2] = torch.tensor([0.9, 0.9505]), 0.1
    sde = model(free, **({} if "sigma" in settings else {"kT": 0.0}) | settings)
    with pytest.raises(ValueError, match=message + r".* at t=0\.[5-7]\d* in path 2"):
        solve(sde, method, y0, [0, 3], 0.05, options={"compile": compile})


def test_a_path_that_diverges_is_lost_and_not_out_of_range():
    sde = model(force=lambda q: q**3, friction=Q(lambda q: q**2 / (1 + q**2)))
    with pytest.warns(tc.StabilityWarning, match="stopped being finite"):
        solve(sde, "baoab", torch.ones(2, 2), [0, 20])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"kT": Q(2.0)}, "`OfPosition` takes a function"),
        (lambda: {"mass": Q(bumpy)}, "`mass` cannot be an `OfPosition`"),
        (lambda: {"kT": Q(indefinite, matrix=True)}, "`kT` cannot be a matrix"),
        (lambda: {"kT": Q(lambda t, q: q)}, "time_dependent=True"),
        (lambda: {"kT": Q(bumpy, time_dependent=True)}, "time_dependent=False"),
        (lambda: {"kT": lambda t, q: q}, r"`OfPosition\(fn\)`"),
        (lambda: {"kT": Q(lambda q: 1.0)}, "`kT` must return a real tensor.*float"),
        (lambda: {"kT": Q(lambda q: q[..., 0] + 1), "shape": (2, 1)}, r"add an axis"),
        (lambda: {"friction": Q(indefinite)}, r"got shape \(4, 2, 2\).*`matrix=True`"),
        (lambda: {"friction": Q(bumpy, matrix=True)}, r"shape \(4, 2, 2\), got shape \(4,\)"),
        (
            lambda: {"kT": Q(lambda q: q - 1)},
            "`kT` must be zero or positive, got -1 at t=0 in path 0",
        ),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(model(**settings()), "baoab", torch.zeros(4, 4))


def test_a_function_outside_autograd_runs_but_does_not_train():
    sde = model(friction=Q(lambda q: torch.from_numpy(2 + np.sin(q.detach().numpy()[:, 0]))))
    torch.testing.assert_close(solve(sde, "baoab"), solve(model(friction=Q(bumpy)), "baoab"))
    with pytest.raises(ValueError, match="`friction` has no derivative in autograd"):
        solve(sde, "baoab", torch.zeros(4, 2, requires_grad=True))


class Layer(nn.Module):
    def forward(self, position):
        return position


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"friction": lambda q: q}, r"`friction` is a schedule.*named `q`.*OfPosition\(fn\)"),
        ({"sigma": lambda x, a=1: x}, "`sigma` is a schedule.*named `x`"),
        ({"kT": Layer()}, "`kT` is a schedule.*named `position`"),
        ({"kT": lambda q0: q0}, "named `q0`"),
        ({"mass": lambda r: r}, "A mass cannot depend on the position"),
        ({"kT": Q(lambda t: t)}, "gets the position, but its argument is named `t`"),
    ],
)
def test_an_argument_named_like_the_other_variable_gets_a_warning(settings, message):
    with pytest.warns(UserWarning, match=message):
        model(**settings)
