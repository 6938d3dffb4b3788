"""Time and memory of each method on an anharmonic chain, as it grows."""

from . import torch_solvers
from .measure import in_new_process, peak_megabytes, print_table, seconds_of
from .workloads import chain

STEPS = 20


def measure(method: str, sites: int) -> tuple[float, float, float]:
    torch_solvers.runner(method, chain(100), 0.1, 2, "float64")()
    before = peak_megabytes()
    run = torch_solvers.runner(method, chain(sites), 1.0, STEPS, "float64")
    seconds = min(seconds_of(run) for _ in range(3 if sites < 10**6 else 1))
    return seconds / STEPS * 1e3, peak_megabytes() - before, peak_megabytes()


def main() -> None:
    rows = [
        (method, sites, *in_new_process(measure, method, sites))
        for method in ("conformal2", "conformal3", "conformal4", "baoab")
        for sites in (10_000, 100_000, 1_000_000)
    ]
    header = ["method", "sites", "ms per step", "MB for the run", "MB for the process"]
    print_table("Anharmonic chain, eager, float64, dt=0.05", header, rows)


if __name__ == "__main__":
    main()
