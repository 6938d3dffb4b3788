"""Runs torchsde's methods before and after importing us. It needs a process of its own."""

import importlib
import itertools
import random
import sys
import warnings

import numpy as np
import torch
from torchsde import sdeint, sdeint_adjoint

METHODS = [
    "euler",
    "milstein",
    "srk",
    "midpoint",
    "reversible_heun",
    "heun",
    "log_ode",
    "euler_heun",
    None,
]


class Example(torch.nn.Module):
    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.weight = torch.nn.Parameter(torch.tensor([0.5, -0.3]))

    def f(self, t, y):
        return torch.sin(self.weight * y)

    def g(self, t, y):
        amplitude = self.weight * (torch.ones_like(y) if self.noise_type == "additive" else y.cos())
        if self.noise_type == "diagonal":
            return amplitude
        return amplitude[:, :, None].expand(-1, -1, 1 if self.noise_type == "scalar" else 3)


def random_states():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        random.getstate(),
    )


def outcome(solve, method, noise_type, sde_type):
    torch.manual_seed(0)
    np.random.seed(0)
    sde = Example(noise_type, sde_type)
    try:
        ys = solve(sde, torch.ones(3, 2), [0.0, 0.25, 0.5], method=method, dt=0.125)
        ys.sum().backward()
    except (ValueError, RuntimeError) as error:
        return str(error)
    return ys.tolist(), sde.weight.grad.tolist(), random_states()


def outcomes():
    noise_types = ["diagonal", "scalar", "additive", "general"]
    cases = itertools.product(
        [sdeint, sdeint_adjoint], METHODS, noise_types, ["ito", "stratonovich"]
    )
    return [outcome(*case) for case in cases]


warnings.simplefilter("ignore")
before, states, modules = outcomes(), random_states(), set(sys.modules)
tc = importlib.import_module("torchsde_conformal")
assert random_states() == states
assert not {"matplotlib", "torchsde_conformal.derive", "torch._dynamo"} & (
    set(sys.modules) - modules
)
assert outcomes() == before
assert sum(not isinstance(result, str) for result in before) > 60

# The functions imported earlier know the new methods.
sde = tc.LangevinSDE(force=torch.ones_like, friction=0.0, sigma=0.0)
for solve in (sdeint, sdeint_adjoint):
    end = solve(sde, torch.zeros(1, 2), [0.0, 1.0], method="conformal2", dt=0.5)[-1]
    assert end.tolist() == [[0.5, 1.0]]
