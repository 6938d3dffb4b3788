"""What Sobol paths gain: in a mean, in the time to a tolerance, and in a training gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torchsde

import torchsde_conformal as tc

from . import diffrax_solvers, kolmogorov, torch_solvers
from .measure import Effort, interleaved, print_table, seconds_of
from .workloads import chain, double_well

ATOL, EXACT = 1e-5, 0.62743165
SEEDS = 24


def variance_ratio(
    estimate: Callable[[Any], torch.Tensor], t1: float, dt: float, size: tuple[int, int]
) -> tuple[float, ...]:
    """Over many seeds: with random paths, with Sobol paths, and their ratio."""
    settings: Any = {"dt": dt / 2, "size": size, "dtype": torch.float64}
    sources = (
        lambda seed: tc.GridBrownian(seed=seed, **settings),
        lambda seed: tc.SobolBrownian(seed=seed, t1=t1, **settings),
    )
    random, sobol = (
        torch.stack([estimate(source(seed)) for seed in range(SEEDS)]).var(0).sum().item()
        for source in sources
    )
    return f"{random:.1e}", f"{sobol:.1e}", random / sobol


def gains() -> None:
    well, springs = (torch_solvers.model("conformal4", x) for x in (double_well(1), chain(32)))
    cases = {
        "double well, cos(q + p) at t=1": (well, 1, 1.0, lambda y: y.sum(1).cos()),
        "the same at t=5": (well, 1, 5.0, lambda y: y.sum(1).cos()),
        "double well, q > 0 at t=5": (well, 1, 5.0, lambda y: (y[:, 0] > 0).double()),
        "chain of 32, cos of one stretch at t=10": (
            springs,
            32,
            10.0,
            lambda y: (y[:, 9] - y[:, 8]).cos(),
        ),
    }
    rows = []
    for title, (sde, d, t1, observable) in cases.items():
        y0 = torch.full((2**16 // d, 2 * d), -2.0, dtype=torch.float64)

        def mean(
            bm: Any, sde: Any = sde, y0: Any = y0, t1: float = t1, of: Any = observable
        ) -> Any:
            ys = torchsde.sdeint(sde, y0, [0, t1], bm, "conformal4", 0.1, options={"compile": True})
            return of(ys[-1]).mean()

        rows.append((title, len(y0), *variance_ratio(mean, t1, 0.1, (len(y0), d))))
    print_table(
        f"Variance of a mean, over {SEEDS} seeds", ["", "paths", "random", "Sobol", "ratio"], rows
    )


def gradients() -> None:
    torch.manual_seed(0)
    network = torch.nn.Sequential(
        torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1, bias=False)
    ).double()
    sde = tc.LangevinSDE(lambda q: q[:, 0] ** 2 / 2 + network(q)[:, 0], friction=1.0, kT=0.5)

    weights = list(network.parameters())

    def gradient(bm: Any) -> torch.Tensor:
        y0 = torch.ones(bm.shape[0], 2, dtype=torch.float64)
        loss = torchsde.sdeint(sde, y0, [0, 1], bm, "conformal4", 0.125)[-1].square().mean()
        return torch.cat([x.flatten() for x in torch.autograd.grad(loss, weights)])

    rows = [(paths, *variance_ratio(gradient, 1.0, 0.125, (paths, 1))) for paths in (64, 512, 4096)]
    title = f"Variance of a training gradient, summed over the parameters, over {SEEDS} seeds"
    print_table(title, ["paths", "random", "Sobol", "ratio"], rows)


def time_to_tolerance() -> None:
    sde, y0 = torch_solvers.model("conformal4", double_well(1)), torch.full((1, 2), -2.0).double()
    observables, results = {"cos": lambda q, p: torch.cos(q + p)[:, 0]}, []

    def find() -> None:
        settings: Any = {"atol": ATOL, "seed": len(results), "compile": True}
        results.append(tc.expectation(sde, y0, t1=1.0, observables=observables, **settings))

    ours = np.median([seconds_of(find) for _ in range(3)])
    worst = max(abs(result.mean["cos"] - EXACT) for result in results)
    rows = [
        (
            "expectation, measured",
            ours,
            f"{results[0].paths:.1e}",
            f"largest true error {worst:.1e}",
        )
    ]

    spread = torchsde.sdeint(sde, y0.repeat(10**5, 1), [0, 1], None, "conformal4", 0.1)[-1]
    spread = spread.sum(1).cos().std().item()
    for name in ("QUICSORT", "ShOULD"):
        step, steps = diffrax_solvers.one_step(name, double_well(1)), 48
        bias = abs(kolmogorov.mean_cosine(step, (9, 4, 3), steps) - EXACT)
        paths = (1.96 * spread / (ATOL - bias)) ** 2
        run = diffrax_solvers.runner(name, double_well(10**5), 1.0, steps, "float64")
        seconds = np.median(interleaved({name: run}, 3)[name]) * paths / 10**5
        rows.append(
            (f"{name}, projected", seconds, f"{paths:.1e}", f"{seconds / ours:.0f} times as long")
        )
    print_table(f"Seconds to a total error of {ATOL:g} at 95%", ["", "seconds", "paths", ""], rows)


def sobol(effort: Effort) -> None:
    time_to_tolerance()
    gradients()
    if not effort.is_quick:
        gains()
