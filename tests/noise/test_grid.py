import copy
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsde_conformal as tc
from tests.models import assert_variance, free, mlp, model, solve
from torchsde_conformal._schemes import SCHEMES


def grid(**changes):
    return tc.GridBrownian(**{"dt": 0.05, "size": (4, 1), "seed": 3} | changes)


@settings(max_examples=12)
@given(st.lists(st.integers(0, 200), min_size=3, max_size=3).map(sorted))
def test_queries_add_up(cells):
    bm = grid(t0=-1.0, size=(256, 2))
    a, b, c = (-1 + 0.05 * cell for cell in cells)
    (W2, U2), (W1, U1) = bm(b, c, return_U=True), bm(a, b, return_U=True)
    torch.testing.assert_close(bm(a, c, return_U=True), (W1 + W2, U1 + U2 + (c - b) * W1))
    torch.testing.assert_close(bm(c) - bm(a), W1 + W2)


@pytest.mark.parametrize("length", [0.05, 0.35])
def test_the_law_of_an_interval(length):
    W, U = grid(size=(50_000, 1))(1.0, 1.0 + length, return_U=True)
    H = U / length - W / 2
    assert_variance(torch.cat([W, H, W + H], dim=1), [length, length / 12, length * 13 / 12])


def test_a_shard_gets_its_part_of_the_whole():
    torch.testing.assert_close(grid(size=(3, 2), first_path=5)(0, 1), grid(size=(9, 2))(0, 1)[5:8])


def test_both_precisions_see_one_path():
    single, double = (
        grid(dtype=dtype, size=(1000, 1))(0, 1) for dtype in (torch.float32, torch.float64)
    )
    assert single.dtype == torch.float32
    torch.testing.assert_close(single.double(), double, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["euler", "srk"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_torchsdes_solvers_stay_on_the_grid_despite_their_rounding(name, dtype):
    bm, sde = grid(dt=0.01, dtype=dtype), model(free, friction=0.0, sigma=1.0)
    end = solve(sde, name, torch.zeros(4, 2, dtype=dtype), [0.0, 3.0], dt=0.01, bm=bm)[-1]
    torch.testing.assert_close(end[:, 1:], bm(0, 3))


def test_every_step_size_sees_the_same_path(method):
    bm, sde = grid(dt=0.025), model(free, friction=0.0, sigma=1.0)
    for dt in (0.5, 0.1, 0.05):
        ys = solve(sde, method, ts=[0.5, 0.6, 1.1, 1.4], dt=dt, bm=bm)
        torch.testing.assert_close(ys[-1, :, 1:], bm(0.5, 1.4), rtol=0, atol=1e-14)


def test_the_global_seed_fixes_a_run(method):
    first = solve(model(), method, seed=0)
    assert torch.equal(first, solve(model(), method, seed=0))
    assert (first[-1] != solve(model(), method, seed=None)[-1]).all()


def test_the_default_noise_is_a_grid_brownian(method):
    torch.manual_seed(0)
    bm = grid(dt=0.1 / SCHEMES[method].noise_intervals, seed=None)
    ts = [0.0, 0.5, 5.0]
    assert torch.equal(solve(model(), method, ts=ts, bm=bm), solve(model(), method, ts=ts, seed=0))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_give_identical_paths(clone):
    method = "conformal4"
    sde, bm = model(mlp(1), kT=tc.PerSample([1, 2, 3, 4])), grid(seed=None)
    assert torch.equal(solve(sde, method, bm=bm), solve(clone(sde), method, bm=clone(bm), seed=1))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: grid()(0.0, 0.07), "t=0.07.*not on its grid.*BrownianInterval"),
        (lambda: grid()(-0.05, 0.05), "t=-0.05.*k >= 0"),
        (lambda: grid()(0.1, 0.05), "`ta` must not exceed `tb`"),
        (lambda: grid()(0, 1, return_A=True), "return_A=True.*foster"),
        (lambda: grid(dt=0), "`dt` must be a positive number, got 0"),
        (lambda: grid(size=(3,)), r"`size` must be \(batch, noise channels\), got \(3,\)"),
        (lambda: grid(seed=1.5), "`seed` must be an integer, got 1.5"),
        (lambda: grid(first_path=-1), "`first_path` must be at least 0, got -1"),
        (lambda: grid(dtype=torch.int64), "`dtype`.*got torch.int64"),
        (lambda: solve(model(), "conformal4", bm=grid(dt=0.1)), r"0.05 \(half a step\).*dt=0.1"),
        (lambda: solve(model(), "baoab", bm=grid(), dt=0.125), "intervals of 0.125.*dt=0.05"),
        (lambda: solve(model(), "euler", bm=grid(), dt=0.125), "not on its grid"),
    ],
)
def test_mistakes(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()
