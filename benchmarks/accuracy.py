"""Each method's weak error and stable range, without sampling."""

import math
import warnings

import numpy as np
import torch
import torchsde

import torchsde_conformal as tc

from . import kolmogorov, torch_solvers
from .measure import print_table
from .workloads import double_well

OURS = ("conformal2", "baoab", "conformal3", "conformal4", "hessian_free4")
STEPS = 16
DAMPINGS = (0.0, 0.5, 1.0, 1.5, 10.0)


def oscillator_mean(method: str | None) -> float:
    sde = tc.LangevinSDE(lambda q: q.square().sum(-1) / 2, friction=2.0, sigma=0.5)
    y0, dt = torch.tensor([[1.0, 3.0]], dtype=torch.float64), 1 / STEPS if method else None
    mean, covariance = tc.linear_moments(sde, y0, t1=1.0, method=method, dt=dt)
    return math.cos(mean.sum()) * math.exp(-covariance.sum() / 2)


def well_mean(method: str, steps: int) -> float:
    return kolmogorov.torch_mean_cosine(torch_solvers.model(method, double_well(1)), method, steps)


def stable_up_to(method: str, vh: float) -> str:
    """The first frequency at which a unit step's matrix has an eigenvalue outside the circle."""
    frequencies = torch.arange(0.005, 12, 0.005, dtype=torch.float64)
    stiffness = frequencies.repeat_interleave(2) ** 2
    sde = tc.LangevinSDE(lambda q: stiffness * q[:, 0] ** 2 / 2, friction=vh, sigma=0.0)
    units = torch.eye(2, dtype=torch.float64).repeat(len(frequencies), 1)
    try:
        ends = torchsde.sdeint(sde, units, [0.0, 1.0], method=method, dt=1.0)[-1]
    except ValueError:
        return "refused"
    radii = np.abs(np.linalg.eigvals(ends.reshape(-1, 2, 2).numpy())).max(-1)
    return f"{frequencies[radii > 1 + 1e-9][0]:.2f}"


def main() -> None:
    warnings.simplefilter("ignore", tc.StabilityWarning)
    linear, well = oscillator_mean(None), well_mean("conformal4", 32)
    rows = [
        (m, f"{abs(oscillator_mean(m) - linear):.1e}", f"{abs(well_mean(m, STEPS) - well):.1e}")
        for m in (*torch_solvers.TORCHSDE, *OURS)
    ]
    print_table(f"Weak error at dt=1/{STEPS}", ["method", "oscillator", "double well"], rows)
    rows = [(method, *(stable_up_to(method, vh) for vh in DAMPINGS)) for method in OURS]
    print_table("Stable frequency * dt", ["method", *(f"vh={vh:g}" for vh in DAMPINGS)], rows)


if __name__ == "__main__":
    main()
