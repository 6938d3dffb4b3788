"""Peak memory of `ergodic_average` against the length of the run, each in a fresh process."""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import torch

import torchsde_conformal as tc

DT = 2**-4


def peak_megabytes(steps: int, paths: int, compile: bool) -> float:
    torch.set_num_threads(1)
    sde = tc.LangevinSDE(lambda q: ((1 - q**2) ** 2 - q / 2).sum(-1), friction=4.0, kT=0.5)
    tc.ergodic_average(
        sde,
        torch.zeros(paths, 2, dtype=torch.float64),
        t1=steps * DT,
        dt=DT,
        observables={"cos": lambda q, p: torch.cos(p + q)[:, 0]},
        method="baoab",
        seed=0,
        compile=compile,
    )
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[10**5, 10**6])
    parser.add_argument("--paths", type=int, default=100)
    parser.add_argument("--compile", action="store_true")
    arguments = parser.parse_args()

    print(f"{'steps':>10}{'peak memory':>16}{'a stored path':>16}")
    for steps in arguments.steps:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            peak = process.submit(
                peak_megabytes, steps, arguments.paths, arguments.compile
            ).result()
        stored = steps * arguments.paths * 2 * torch.float64.itemsize / 1e6
        print(f"{steps:>10}{peak:>13.1f} MB{stored:>13.0f} MB", flush=True)


if __name__ == "__main__":
    main()
