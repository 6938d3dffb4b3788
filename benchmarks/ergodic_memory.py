"""Peak memory of `ergodic_average` against the length of the run."""

import torch

import torchsde_conformal as tc

from . import torch_solvers
from .measure import in_new_process, peak_megabytes, print_table
from .workloads import double_well

PATHS, DT = 100, 2**-4


def measure(steps: int) -> float:
    tc.ergodic_average(
        torch_solvers.model("baoab", double_well(PATHS)),
        torch.zeros(PATHS, 2, dtype=torch.float64),
        t1=steps * DT,
        dt=DT,
        observables={"cos": lambda q, p: torch.cos(p + q)[:, 0]},
        method="baoab",
        seed=0,
    )
    return peak_megabytes()


def main() -> None:
    rows = [
        (steps, in_new_process(measure, steps), steps * PATHS * 2 * torch.float64.itemsize / 1e6)
        for steps in (10**5, 10**6)
    ]
    header = ["steps", "peak MB", "MB of a stored trajectory"]
    print_table(f"Double well, {PATHS} paths of baoab, float64", header, rows)


if __name__ == "__main__":
    main()
