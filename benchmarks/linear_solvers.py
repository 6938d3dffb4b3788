"""Where conjugate gradients overtake the dense solve in conformal2."""

import functools

import numpy as np
import torch
import torchsde

from . import torch_solvers
from .measure import interleaved, print_table
from .workloads import chain

DIMENSIONS = (2, 4, 8, 12, 16, 24, 32)


def dense_over_cg(d: int, paths: int, *, compiled: bool = False) -> float:
    sde = torch_solvers.model("conformal2", chain(d))
    y0 = torch.randn(paths, 2 * d, dtype=torch.float64) / 2
    times = [0.0, 50.0 if compiled else 2.0]
    solve = functools.partial(torchsde.sdeint, sde, y0, times, method="conformal2", dt=0.05)
    runs = {
        name: functools.partial(solve, options={"linear_solver": name, "compile": compiled})
        for name in ("dense", "cg")
    }
    seconds = interleaved(runs, rounds=3)
    return float(np.median(seconds["dense"] / seconds["cg"]))


def main() -> None:
    rows = [(paths, *(dense_over_cg(d, paths) for d in DIMENSIONS)) for paths in (1, 64, 1024)]
    rows.append(("64, compiled", *(dense_over_cg(d, 64, compiled=True) for d in DIMENSIONS)))
    header = ["paths", *(f"d={d}" for d in DIMENSIONS)]
    print_table("Time of dense over that of cg, anharmonic chain, float64, dt=0.05", header, rows)


if __name__ == "__main__":
    main()
