import numpy as np
import pytest
import sympy as sp
import torch
import torchsde

import torchsde_conformal as tc
from torchsde_conformal.derive import GeneratingFunction, LangevinSystem, named_scheme

STEP, BATCH = 0.125, 4
COEFFICIENTS = {
    "inverse_mass": [[1.5, 0.4], [0.4, 0.8]],
    "sigma": [[0.9, 0.2, -0.3], [-0.1, 0.7, 0.5]],
}


def potential(a, b, cos):
    return (1 - a**2) ** 2 + a * b**3 / 3 + cos(a - 2 * b)


def drawn_noise(bm):
    """The value of every noise symbol, by name."""
    values = {}
    for part, start, end in [("", 0.0, STEP), ("a", 0.0, STEP / 2), ("b", STEP / 2, STEP)]:
        W, U = bm(start, end, return_U=True)
        H = U / (end - start) - W / 2
        for r in range(W.shape[1]):
            values[f"W_{part}{r + 1}"], values[f"H_{part}{r + 1}"] = W[:, r], H[:, r]
    return values


def evaluate(step, y0, noise):
    system = step.system
    formulas = sp.lambdify(
        [system.h, [*system.q, *system.p], list(step.noise), list(step.stages)],
        [[*step.q, *step.p], list(step.stages.values())],
        "numpy",
        docstring_limit=0,
    )
    gaussians = [noise[symbol.name].numpy() for symbol in step.noise]
    stages = np.zeros((len(step.stages), BATCH))
    for _ in range(100):
        state, stages = formulas(STEP, y0.numpy().T, gaussians, stages)
    return torch.tensor(np.array(state).T)


@pytest.mark.parametrize(
    ("method", "order", "friction"),
    [
        ("conformal2", 2, 1.3),
        ("conformal3", 3, 1.3),
        ("conformal3", 3, 0.0),
        ("conformal4", None, 1.3),
        ("baoab", None, 1.3),
        ("euler", None, 1.3),
    ],
)
def test_symbolic_step_equals_the_shipped_one(method, order, friction):
    system = LangevinSystem(
        2, potential=lambda q: potential(*q, sp.cos), friction=friction, **COEFFICIENTS
    )
    step = GeneratingFunction(system, order).scheme() if order else named_scheme(system, method)

    sde = tc.LangevinSDE(
        lambda q: potential(*q.unbind(-1), torch.cos),
        friction=friction,
        **{name: torch.tensor(rows, dtype=torch.float64) for name, rows in COEFFICIENTS.items()},
    )
    y0 = torch.linspace(-1, 1, 4 * BATCH, dtype=torch.float64).reshape(4, BATCH).T.contiguous()
    bm = tc.GridBrownian(dt=STEP / 2, size=(BATCH, 3), seed=0, dtype=torch.float64)
    shipped = torchsde.sdeint(sde, y0, [0.0, STEP], dt=STEP, method=method, bm=bm)[-1]

    torch.testing.assert_close(shipped, evaluate(step, y0, drawn_noise(bm)), rtol=0, atol=1e-12)
