"""The solves of the implicit schemes."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_conformal as tc
from tests.models import coupled, double_well, model, positive_definite, solve, swirl
from torchsde_conformal._schemes import iterative

IMPLICIT = ["conformal2", "conformal3"]


def solver(name):
    return {"options": {"linear_solver": name}}


@pytest.mark.parametrize(
    "function", [{"potential": coupled}, {"force": swirl}], ids=["potential", "force"]
)
@pytest.mark.parametrize("mass", [2.0, positive_definite(5), tc.PerSample([1.0, 2.0, 3.0])])
def test_conjugate_gradients_agree_with_the_dense_solve(function, mass):
    sde, y0 = model(**function, mass=mass), torch.randn(3, 10)
    dense, cg = (solve(sde, "conformal2", y0, **solver(name)) for name in ("dense", "cg"))
    torch.testing.assert_close(cg, dense, rtol=0, atol=1e-13)


def test_conjugate_gradients_cope_with_a_strongly_unsymmetric_force():
    rotation = torch.randn(8, 8)
    sde, y0 = model(force=lambda q: 60 * q @ (rotation - rotation.T)), torch.randn(3, 16)
    dense, cg = (solve(sde, "conformal2", y0, [0, 0.1], **solver(name)) for name in ("dense", "cg"))
    torch.testing.assert_close(cg, dense, rtol=1e-11, atol=0)


@pytest.mark.parametrize("method", IMPLICIT)
@pytest.mark.parametrize("mass", [torch.tensor([1.0, 2.0, 3.0]), positive_definite(3)])
@pytest.mark.parametrize("promise", ["diagonal", "constant", "constant for each path"])
def test_a_true_promise_changes_nothing(method, mass, promise):
    stiffness, scale = positive_definite(3, 1), torch.tensor([1.0, 2.0])
    potential = {
        "diagonal": double_well,
        "constant": lambda q: (q @ stiffness * q + q).sum(-1),
        "constant for each path": lambda q: scale * (q @ stiffness * q).sum(-1),
    }[promise]
    y0 = torch.randn(2, 6)
    promised = solve(model(potential, mass=mass, hessian=promise.split()[0]), method, y0)
    torch.testing.assert_close(
        promised, solve(model(potential, mass=mass), method, y0), rtol=0, atol=1e-13
    )


@pytest.mark.parametrize("method", IMPLICIT)
@pytest.mark.parametrize(
    ("promise", "settings"),
    [
        ("diagonal", {"potential": coupled}),
        ("diagonal", {"potential": lambda q: (q[:, 0] - q[:, 1]) ** 4}),  # true at the start alone
        ("constant", {"potential": double_well}),
        ("constant", {"potential": lambda t, q: (1 + t) * (q**2).sum(-1), "time_dependent": True}),
    ],
)
def test_a_false_promise_is_refused(method, promise, settings):
    with pytest.raises(ValueError, match=f"`hessian='{promise}'` is not true.*Leave `hessian` out"):
        solve(model(**settings, hessian=promise), method, torch.zeros(2, 4))


@pytest.mark.parametrize(
    ("d", "settings", "options"),
    [(1, {}, "auto"), (2, {}, "dense"), (2, {}, "cg"), (2, {"hessian": "constant"}, "auto")],
)
def test_an_indefinite_system_is_reported(d, settings, options):
    sde = model(lambda q: -150 * q.square().sum(-1), **settings)
    with pytest.warns(tc.StabilityWarning, match="positive definite for 3 of 3 paths"):
        solve(sde, "conformal2", torch.ones(3, 2 * d), [0, 0.2], **solver(options))


def test_conjugate_gradients_report_failure(monkeypatch):
    monkeypatch.setattr(iterative, "_ITERATIONS", 2)
    monkeypatch.setattr(iterative, "_NORMAL_ITERATIONS", 2)
    with pytest.warns(tc.StabilityWarning, match="did not converge for 2 of 2 paths"):
        ys = solve(model(coupled), "conformal2", torch.randn(2, 20), **solver("cg"))
    assert ys[-1].isnan().all()


def test_conformal3_reports_an_equation_without_a_root():
    # From q=0 its equation is X + h³X² = p, which has no real root below p = -1/(4h³).
    sde = model(lambda q: (q**3).sum(-1), friction=0.0, sigma=0.0)
    with pytest.warns(tc.StabilityWarning, match="did not converge for 1 of 2 paths"):
        end = solve(sde, "conformal3", torch.tensor([[0, -3.0], [0, 2.0]]), [0, 0.5], dt=0.5)[-1]
    assert end[0].isnan().all()
    assert end[1, 1] == pytest.approx(4 * (2**0.5 - 1), rel=1e-15)


@pytest.mark.parametrize("name", [*IMPLICIT, "conformal4", "baoab", "euler", "srk"])
def test_a_large_system_builds_no_matrix(name):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.size = max(self.size, result.untyped_storage().nbytes() // 8)
            return result

    d = 2000
    sde = model(lambda q: (q.diff() ** 2 + q.diff() ** 4).sum(-1), mass=torch.rand(d) + 1)
    with Largest() as largest:
        solve(sde, name, torch.zeros(1, 2 * d), [0, 0.125], dt=0.0625)
    assert 2 * d <= largest.size <= 10 * d
