"""The compiled path gives the eager results, and compiles as seldom as it promises."""

import concurrent.futures
import os
import subprocess
import sys
import warnings

import pytest
import torch
import torchsde
from torch import nn
from torchsde_conformal._solve import compiled, kernel, program

import torchsde_conformal as tc
from tests.models import coupled, double_well, harmonic, mlp, model, positive_definite, solve, swirl
from tests.oracles import mean_cosine, method_moments
from tests.schemes.test_orders import OSCILLATOR_ERRORS

COMPILE = {"compile": True}


@pytest.fixture(autouse=True)
def _short_blocks(monkeypatch):
    """Compile time grows with the block. Three steps show all of its logic."""
    monkeypatch.setattr(program, "_LONGEST_BLOCK", 3)


@pytest.fixture
def compilations(monkeypatch):
    """Counts the graphs handed to the compiler, and forbids it to recompile any."""
    graphs, compile_for_real = [], kernel.compile_graph
    monkeypatch.setattr(
        program, "compile_graph", lambda *args: graphs.append(args[0]) or compile_for_real(*args)
    )
    with torch._dynamo.config.patch(error_on_recompile=True):
        yield graphs


@pytest.fixture
def traced_only(monkeypatch):
    """Runs the traced graphs without generating code: the same logic in a fraction of the time."""
    monkeypatch.setattr(program, "compile_graph", lambda graph, example: graph)
    monkeypatch.setattr(compiled, "_programs", type(compiled._programs)())


def assert_agrees(sde, method, y0, atol=1e-12, **settings):
    found = solve(sde, method, y0, options=COMPILE, **settings)
    torch.testing.assert_close(found, solve(sde, method, y0, **settings), rtol=0, atol=atol)


def assert_gradients_agree(sde, method, y0, inputs, **settings):
    def gradients(sdeint, options):
        ys = solve(sde, method, y0, sdeint=sdeint, options=options, **settings)
        return ys, *torch.autograd.grad(ys.sin().sum(), inputs, retain_graph=True)

    expected = gradients(torchsde.sdeint, {})
    for sdeint in (torchsde.sdeint, torchsde.sdeint_adjoint):
        torch.testing.assert_close(gradients(sdeint, COMPILE), expected, rtol=1e-10, atol=1e-12)


def test_one_kernel_serves_new_steps_seeds_times_and_values(method, compilations):
    tilt = torch.tensor(0.5)
    sde, y0 = model(lambda q: double_well(q) + tilt * q[:, 0]), torch.randn(37, 2) / 2
    assert_agrees(sde, method, y0)
    assert_agrees(sde, method, y0, dt=0.013, seed=1)
    assert_agrees(sde, method, y0, ts=torch.linspace(0, 2, 41))
    assert_agrees(sde, method, y0, ts=[0, 0.05, 0.31, 0.32, 1.5])
    assert_agrees(
        sde,
        method,
        y0,
        bm=tc.GridBrownian(dt=0.05 if method == "conformal4" else 0.1, size=(37, 1), t0=-3),
    )
    tilt += 1
    assert_agrees(sde, method, y0)
    tilt, sde.friction = torch.tensor(-0.7), 5.0
    assert_agrees(sde, method, y0)
    with torch.no_grad():
        assert_agrees(sde, method, y0)
    assert len(compilations) == 1


def test_training_sees_each_update_without_recompiling(compilations):
    sde = model(mlp(2), friction=nn.Parameter(torch.tensor(1.0)))
    optimiser, y0 = torch.optim.SGD(sde.parameters(), lr=0.02), torch.randn(5, 4)
    for dt in (0.1, 0.07):
        assert_gradients_agree(sde, "conformal4", y0, list(sde.parameters()), ts=[0, 0.3, 1], dt=dt)
        solve(sde, "conformal4", y0, options=COMPILE).square().mean().backward()
        optimiser.step()
    assert len(compilations) == 2  # forward and backward


def test_float32_with_a_dense_solve_and_a_driven_force():
    sde = model(
        lambda t, q: coupled(q) * (2 + t.cos()), mass=positive_definite(2), time_dependent=True
    )
    assert_agrees(sde, "conformal2", torch.randn(9, 4, dtype=torch.float32), atol=2e-5)


def test_the_exact_weak_error_is_that_of_the_eager_step():
    sde, y0 = model(friction=2.0, sigma=0.5), torch.tensor([1.0, 3.0])
    found = mean_cosine(*method_moments(sde, y0, "conformal4", 16, 1, options=COMPILE))
    assert found - 0.09390135978280703 == pytest.approx(
        OSCILLATOR_ERRORS["conformal4"][16], rel=0.01
    )


def test_any_model_and_its_gradients(method, traced_only):
    raw = torch.tensor(0.1, requires_grad=True)
    k, mass, kT = (
        raw.exp(),
        positive_definite(2).requires_grad_(),
        torch.rand(3, requires_grad=True),
    )
    sde = model(
        force=lambda t, q: k * swirl(q) + raw * t * torch.tensor([1.0, 2.0]),
        mass=mass,
        kT=tc.PerSample(kT),
        time_dependent=True,
    )
    y0 = torch.randn(3, 4, requires_grad=True)
    bm = torchsde.BrownianInterval(0, 1, (3, 2), levy_area_approximation="space-time")
    assert_gradients_agree(sde, method, y0, [y0, raw, mass, kT], ts=[0, 0.25, 1], bm=bm)


def test_a_python_number_is_never_stale(traced_only):
    stiffness, literal = 1.0, [1.0]
    sde = model(lambda q: stiffness * harmonic(q * torch.tensor(literal)))
    assert_agrees(sde, "baoab", None)
    stiffness = 2.0
    assert_agrees(sde, "baoab", None)
    literal[0] = 3.0
    assert_agrees(sde, "baoab", None)


def test_a_constant_hessian_indexing_and_inference_mode(traced_only):
    with torch.inference_mode():
        k, order = torch.tensor(2.0), torch.tensor([1, 0, 1])
        sde = model(lambda q: k * q[:, order].sum(-1) ** 2, hessian="constant")
        assert_agrees(sde, "conformal2", torch.randn(3, 4))


def test_lost_paths_are_reported(traced_only):
    with pytest.warns(
        tc.StabilityWarning, match="1 of 2 paths stopped being finite, the first at t=0.1"
    ):
        solve(model(double_well), "conformal2", torch.tensor([[0, 0], [1e200, 0]]), options=COMPILE)


def test_threads_may_trace_and_run_at_once(traced_only):
    def job(seed, options=COMPILE):
        bm = tc.GridBrownian(dt=0.05, size=(4, 1), seed=seed)
        return solve(
            models[seed],
            "conformal4",
            torch.zeros(4, 2),
            [0, 5 + seed],
            bm=bm,
            seed=None,
            options=options if seed else {},
        )

    models = [
        model(mlp(1)).requires_grad_(False),
        model(double_well),
        model(mlp(1)).requires_grad_(False),
    ]
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        torch.testing.assert_close(
            list(pool.map(job, range(3))), [job(seed, {}) for seed in range(3)]
        )


def test_second_derivatives_are_refused(traced_only):
    y0 = torch.ones(1, 2, requires_grad=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(
            solve(model(), "baoab", y0, options=COMPILE).sum(), y0, create_graph=True
        )


@pytest.mark.parametrize(
    ("name", "function", "reason"),
    [
        (
            "baoab",
            {"potential": lambda q: harmonic(q) * (2 if q.max() > 0.1 else 1)},
            "reads tensor values",
        ),
        ("baoab", {"potential": lambda q: harmonic(q) + 0 * q[q > 0].sum()}, "shapes that depend"),
        ("baoab", {"force": lambda q: torch.from_numpy(-q.numpy())}, "NumPy"),
        ("baoab", {"force": lambda q: 0 * torch.rand(()) - q}, "random numbers"),
        ("conformal2", {"potential": coupled}, "conjugate gradients"),
    ],
)
def test_what_cannot_be_traced_warns_once_and_runs_eagerly(name, function, reason):
    sde, bm = model(**function), tc.GridBrownian(dt=0.1, size=(2, 40))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_agrees(sde, name, torch.zeros(2, 80), atol=0, bm=bm)
    assert len(caught) == 1
    assert reason in str(caught[0].message)


def test_without_a_compiler_it_warns_once_and_runs_eagerly(tmp_path):
    script = """
import torch, torchsde, torchsde_conformal as tc
sde = tc.LangevinSDE(force=torch.ones_like, friction=0.0, sigma=0.0)
options = {"compile": True}
for _ in range(2):
    ys = torchsde.sdeint(sde, torch.zeros(1, 2), [0, 1], method="baoab", dt=0.5, options=options)
    print(ys[-1].tolist())
"""
    environment = os.environ | {
        "CXX": str(tmp_path / "none"),
        "TORCHINDUCTOR_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, "-W", "always::UserWarning", "-c", script]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert result.stdout.splitlines() == ["[[0.5, 1.0]]"] * 2
    assert result.stderr.count("Running baoab eagerly") == 1
