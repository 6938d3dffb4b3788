"""One step: its formula, its geometry, its cost and its stable range."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsde_conformal as tc
from tests.models import CONFORMAL, coupled, free, model, positive_definite, solve
from tests.oracles import defect, documented_table, method_moments, run_on


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_conformal2_satisfies_the_papers_equation(solver):
    h, v, M, sigma = 0.2, 1.3, positive_definite(3), torch.randn(3, 4)
    y, normals = torch.randn(1, 6), torch.randn(1, 2, 1, 4)
    sde = model(coupled, friction=v, inverse_mass=M, sigma=sigma)
    end = run_on(normals, sde, y, "conformal2", h, 1, options={"linear_solver": solver})
    (q, p), (Q, P) = y[0].chunk(2), end[0].chunk(2)

    f = q + 0.4 * q**3 - torch.sin(q.sum()) / 2
    hessian = torch.diag(1 + 1.2 * q**2) - torch.cos(q.sum()) / 2
    noise = sigma @ (-normals[0, 0, 0] * h**0.5)  # the paper writes -σ dW
    decay, weight = math.exp(-v * h), 1 + v * h / 2
    expected_P = decay * p - h**2 / 2 * hessian @ M @ P - weight * decay * (h * f + noise)
    expected_Q = q + h * (1 - v * h / 2) / decay * M @ P + h**2 / 2 * M @ f + h / 2 * M @ noise
    torch.testing.assert_close((Q, P), (expected_Q, expected_P), rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", CONFORMAL)
def test_the_step_is_conformal_symplectic_and_torchsdes_are_not(method):
    sde = model(coupled, friction=1.3, inverse_mass=positive_definite(3), sigma=torch.randn(3, 4))
    y = torch.randn(6)
    assert defect(sde, y, method, 0.2, 1.3, channels=4) < 1e-12
    assert defect(sde, y, "euler", 0.2, 1.3, channels=4) > 1e-2
    assert defect(sde, y, "srk", 0.2, 1.3, channels=4) > 1e-3


@pytest.mark.parametrize("method", CONFORMAL)
@given(
    d=st.integers(1, 4),
    kind=st.sampled_from(["scalar", "per coordinate", "per sample", "matrix"]),
    friction=st.floats(0, 4),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_defect_is_rounding_for_any_model(method, d, kind, friction, dtype):
    torch.manual_seed(d)
    mass = {
        "scalar": 2.0,
        "per coordinate": torch.rand(d) + 1,
        "per sample": tc.PerSample([2.0]),
        "matrix": positive_definite(d),
    }[kind]
    sde, y = model(coupled, friction=friction, mass=mass), torch.randn(2 * d, dtype=dtype)
    assert defect(sde, y, method, 0.1, friction, channels=d) < 50 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("name", "forces", "products"),
    [("conformal4", 2, 1), ("hessian_free4", 3, 0), ("baoab", 1, 0), ("conformal2", 1, 1)],
)
def test_cost_of_a_step(name, forces, products):
    counts = np.zeros(2, dtype=int)

    class Identity(torch.autograd.Function):
        """Counts a product when autograd differentiates the force."""

        forward = staticmethod(lambda ctx, x: x.clone())

        @staticmethod
        def backward(ctx, cotangent):
            counts[1] += 1
            return cotangent

    class Energy(torch.autograd.Function):
        @staticmethod
        def forward(ctx, q):
            counts[0] += 1
            ctx.save_for_backward(q)
            return q.square().sum(-1) / 2

        @staticmethod
        def backward(ctx, cotangent):
            return cotangent[:, None] * Identity.apply(ctx.saved_tensors[0])

    def cost(ts):
        counts[:] = 0
        solve(model(Energy.apply), name, ts=ts)
        return counts.copy()

    assert (cost([0, 0.5, 1.25, 2.25]) - cost([0, 0.5, 1.25, 1.35])).tolist() == [
        9 * forces,
        9 * products,
    ]


@pytest.mark.filterwarnings("ignore:.*is inaccurate above")
def test_the_manuals_stable_ranges(method):
    def growth(damping, frequency):
        sde = model(force=lambda q: -(frequency**2) * q, friction=damping, sigma=0.0)
        return torch.linalg.eigvals(solve(sde, method, torch.eye(2), dt=1.0)[-1]).abs().max()

    (row,) = [x for x in documented_table("methods.md", "| Method | $vh") if method in x[0]]
    for damping, limit in zip([0, 0.5, 1, 1.5, 10], row[1:], strict=True):
        if limit == "Refused":
            with pytest.raises(ValueError, match="needs friction"):
                growth(damping, 1.0)
        else:
            assert (
                growth(damping, float(limit) - 0.01)
                < 1 + 1e-9
                < growth(damping, float(limit) + 0.01)
            )


def test_baoabs_documented_biases():
    covariance = method_moments(model(), torch.zeros(2), "baoab", 120, channels=1, t1=60.0)[1]
    assert covariance.diagonal() == pytest.approx([1, 1 - 0.5**2 / 4], rel=1e-9)

    sde = model(free, friction=100.0)
    early, late = (
        method_moments(sde, torch.zeros(2), "baoab", 10 * t, 1, t)[1][0, 0] for t in (1, 2)
    )
    assert late - early == pytest.approx(2 / 100 * 5 / math.tanh(5), rel=1e-6)
