"""Programs written against release 0.1.0, and the script that recorded their results.

To record again, put that release first on the path and run this file:

    PYTHONPATH=<checkout of commit 1389cd4> python tests/compatibility/released_programs.py
"""

import itertools
import pickle
from pathlib import Path

import numpy as np
import torch
import torchsde
from torch import nn

import torchsde_conformal as tc

PATHS = Path(__file__).with_name("paths_0_1_0.npz")
OBJECTS = Path(__file__).with_name("objects_0_1_0.pickle")
STATE_DICTS = Path(__file__).with_name("state_dicts_0_1_0.pt")

METHODS = ["conformal2", "conformal3", "conformal4", "baoab"]
DTYPES = {"float32": torch.float32, "float64": torch.float64}
MASS = [[2.0, 0.5], [0.5, 1.0]]


def energy(q):
    return (q**2 / 2 + q**4 / 10).sum(-1) + torch.cos(q.sum(-1)) / 2


def noisy_energy(q):
    """It draws from torch's generator, so its paths show how often it was called."""
    return energy(q - torch.randn_like(q) / 10)


def noisy_periodic_energy(q):
    return noisy_energy(q - 8 * (q.detach() / 8).round())


def drive(t, q):
    return torch.sin(3 * t) - q - q.roll(1, -1) ** 3 / 5


def start(dtype):
    return torch.linspace(-1, 1, 12, dtype=torch.float64).reshape(3, 4).to(dtype)


def grid(dtype):
    return tc.GridBrownian(dt=2**-5, size=(3, 2), seed=5, dtype=dtype)


def solve(sde, method, dtype=torch.float64, ts=(0.0, 0.5, 1.0), bm=None):
    torch.manual_seed(1)
    return torchsde.sdeint(sde, start(dtype), ts, bm, method, 0.125).detach()


MODELS = {
    "scalar": {"potential": energy},
    "mass matrix": {"potential": energy, "mass": MASS},
    "driven": {"force": drive, "time_dependent": True, "mass": [1.0, 3.0]},
    "diagonal": {"potential": lambda q: (q**4).sum(-1), "hessian": "diagonal"},
    "random": {"potential": noisy_energy},
    "random with a detach": {"potential": noisy_periodic_energy},
    "friction matrix": {"potential": energy, "friction": [[1.0, 0.4], [-0.2, 0.7]]},
}


def seeded_paths(model, method, noise, dtype):
    sde = tc.LangevinSDE(**{"friction": 0.8, "kT": 0.5, **MODELS[model]})
    ts = (0.1, 0.13, 0.5, 1.27) if noise == "irregular" else (0.0, 0.5, 1.0)
    return solve(sde, method, DTYPES[dtype], ts, grid(DTYPES[dtype]) if noise == "grid" else None)


def seeded_runs():
    """The arguments of `seeded_paths`."""
    for run in itertools.product(MODELS, METHODS, ["default", "grid", "irregular"], DTYPES):
        model, method, noise, dtype = run
        is_refused = model == "friction matrix" and method in ("conformal2", "conformal3")
        is_implicit_and_random = "random" in model and method in ("conformal2", "conformal3")
        is_repetition = model != "scalar" and (noise == "grid") != (dtype == "float32")
        if not (is_refused or is_implicit_and_random or is_repetition):
            yield run
    yield from itertools.product(["scalar"], ["euler", "srk"], ["grid"], DTYPES)


def models(seed):
    """Models that pickle, with values that depend on `seed`."""
    torch.manual_seed(seed)

    def network():
        return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)).double()

    def positive(*shape):
        return 0.5 + torch.rand(shape, dtype=torch.float64)

    return {
        "parameters": tc.LangevinSDE(
            network(), friction=nn.Parameter(positive()), kT=positive(), mass=MASS, shape=(2,)
        ),
        "per sample": tc.LangevinSDE(
            network(),
            friction=tc.PerSample(positive(3)),
            kT=tc.PerSample(nn.Parameter(positive(3))),
        ),
        "force": tc.LangevinSDE(
            force=nn.Linear(2, 2).double(),
            friction=positive(2),
            sigma=positive(2, 2),
            inverse_mass=positive(2),
        ),
    }


def record():
    paths = {"/".join(run): seeded_paths(*run) for run in seeded_runs()}
    saved = models(seed=0)
    paths |= {name: solve(sde, "conformal4") for name, sde in saved.items()}
    bm = tc.GridBrownian(dt=0.25, size=(3, 2), t0=1.0, seed=7, dtype=torch.float64, first_path=4)
    paths["increments"] = torch.stack(bm(1.25, 2.5, return_U=True))
    np.savez_compressed(PATHS, **{name: ys.numpy() for name, ys in paths.items()})
    OBJECTS.write_bytes(pickle.dumps({**saved, "bm": bm}, protocol=4))
    torch.save({name: sde.state_dict() for name, sde in saved.items()}, STATE_DICTS)


if __name__ == "__main__":
    record()
