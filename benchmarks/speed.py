"""Our methods beside torchsde, diffrax and hand-written loops, in one run."""

import argparse
import functools
import math
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from torchsde_conformal import StabilityWarning

from . import diffrax_solvers, kolmogorov, startup, torch_solvers, training_step
from .crossover import crossover
from .measure import (
    Effort,
    in_new_process,
    interleaved,
    print_table,
    processor,
    seconds_of,
    with_spread,
)
from .sobol import sobol
from .targets import targets
from .workloads import Workload, chain, cluster, double_well, mueller_brown, small_cluster

METHODS = ("conformal2", "conformal4", "baoab")
COMPILED = tuple(f"{method} compiled" for method in (*torch_solvers.TORCHSDE, *METHODS))
SOLVERS = (*torch_solvers.TORCHSDE, *diffrax_solvers.NAMES, *METHODS, *COMPILED)
WEAK_TOLERANCE = 1e-5
DRIFT_TOLERANCE = 1e-4


def runner(name: str, *args: object, noisy: bool = True) -> Callable[[], np.ndarray]:
    library = diffrax_solvers if name in diffrax_solvers.NAMES else torch_solvers
    return library.runner(name, *args, noisy=noisy)


def seconds_per_step(
    names: Sequence[str], work: Workload, dt: float, steps: int, dtype: str, rounds: int
) -> dict[str, np.ndarray]:
    runs = {name: runner(name, work, dt * steps, steps, dtype) for name in names}
    return {name: seconds / steps for name, seconds in interleaved(runs, rounds).items()}


def steps_for(tolerance: float, errors: dict[int, float]) -> int | None:
    """Where the errors last fall through `tolerance`, by log-log interpolation."""
    above = [steps for steps, error in errors.items() if not error <= tolerance]
    if not above:
        return min(errors)
    coarse, fine = max(above), 2 * max(above)
    if fine not in errors:
        return None
    share = math.log(errors[coarse] / tolerance) / math.log(errors[coarse] / errors[fine])
    return math.ceil(coarse * 2**share) if math.isfinite(share) else fine


def error_ladder(
    error: Callable[[int], float], goal: float, first: int, last: int
) -> dict[int, float]:
    errors = {first: error(first)}
    while not errors[max(errors)] <= goal and max(errors) < last:
        errors[2 * max(errors)] = error(2 * max(errors))
    return errors


def per_step(effort: Effort) -> None:
    """Each solver takes enough steps to hide the fixed cost of its call."""

    def nanoseconds(name: str, work: Workload, dt: float, steps: int, dtype: str) -> float:
        factor = 64 if name in COMPILED else 8 if name in diffrax_solvers.NAMES else 1
        seconds = seconds_per_step([name], work, dt, steps * factor, dtype, effort.rounds)[name]
        return np.median(seconds) / len(work.q0) * 1e9

    columns = {
        "well, 16 paths": (double_well(16), 2**-7, 1024, "float64"),
        "well, 5000": (double_well(5000), 2**-7, 128, "float64"),
        "the same in float32": (double_well(5000), 2**-7, 128, "float32"),
        "Müller-Brown, 64": (mueller_brown(64), 0.005, 256, "float64"),
        "13 atoms, 64": (small_cluster(64), 0.01, 64, "float64"),
    }
    names = [name for name in SOLVERS if name != "ShOULD"]
    if effort.is_quick:
        names = ["srk", "srk compiled", "QUICSORT", "conformal4", "conformal4 compiled"]
    rows = [[name, *(nanoseconds(name, *x) for x in columns.values())] for name in names]
    print_table("ns per path and step, in float64 unless stated", ["", *columns], rows)


@functools.cache
def weak_errors(name: str, exact: float) -> dict[int, float]:
    work = double_well(1)
    if name in diffrax_solvers.NAMES:
        step = diffrax_solvers.one_step(name, work)
        points = (9, 4, 1 if name == "ALIGN" else 3)
        mean = lambda steps: kolmogorov.mean_cosine(step, points, steps)  # noqa: E731
    else:
        sde = torch_solvers.model(name, work)
        mean = lambda steps: kolmogorov.torch_mean_cosine(sde, name, steps)  # noqa: E731
    first = {"conformal4": 4, "euler": 16, "conformal2": 16}.get(name, 8)
    return error_ladder(lambda steps: abs(mean(steps) - exact), WEAK_TOLERANCE / 2, first, 1024)


def work_precision(effort: Effort) -> None:
    work = double_well(100_000)
    exact = kolmogorov.torch_mean_cosine(torch_solvers.model("conformal4", work), "conformal4", 32)
    names = [name for name in SOLVERS if name not in METHODS]
    names = ["QUICSORT", "conformal4 compiled"] if effort.is_quick else names
    errors = {name: weak_errors(name.split()[0], exact) for name in names}
    needed = {name: steps_for(WEAK_TOLERANCE, errors[name]) for name in names}
    runs = {
        name: runner(name, work, 1.0, steps, "float64") for name, steps in needed.items() if steps
    }
    seconds = interleaved(runs, rounds=3)
    ours = seconds["conformal4 compiled"]
    rows = [
        (
            name,
            f"{errors[name][16]:.1e}",
            needed[name],
            np.median(seconds[name]) * 1e3,
            with_spread(seconds[name] / ours),
        )
        for name in runs
    ]
    print_table(
        f"Time to a weak error of {WEAK_TOLERANCE:g}, 100000 paths",
        ["", "error at 16 steps", "steps", "ms", "against conformal4 (range)"],
        rows,
    )

    fig, ax = plt.subplots(figsize=(8, 4.4), layout="constrained")
    colors: dict[str, str] = {}
    for name, ladder in errors.items():
        method = name.split()[0]
        shown = [steps for steps in ladder if method != "euler" or steps <= 256]
        runs = {str(steps): runner(name, work, 1.0, steps, "float64") for steps in shown}
        if name in torch_solvers.TORCHSDE:  # which take seconds, and need no warming up
            times = [seconds_of(run) for run in runs.values()]
        else:
            times = [np.min(seconds) for seconds in interleaved(runs, 3).values()]
        library = "" if method in METHODS else "torchsde "
        library = "diffrax " if name in diffrax_solvers.NAMES else library
        style = {"linewidth": 2.5, "marker": "o"} if method in METHODS else {"marker": "."}
        style["linestyle"] = "-" if name in COMPILED else "--"
        color = colors.setdefault(method, f"C{len(colors)}")
        ax.loglog(times, [ladder[n] for n in shown], label=library + name, color=color, **style)
    ax.set(xlabel="seconds for 100,000 paths", ylabel="bias in E cos(q + p) at t = 1")
    ax.set_title("Double well, float64: lower left is better")
    ax.grid(alpha=0.25)
    fig.legend(loc="outside right center", frameon=False)
    fig.savefig(effort.output / "work_precision.png", dpi=110)
    print(f"\nSaved {effort.output / 'work_precision.png'}")


def heavy_forces(effort: Effort) -> None:
    if effort.is_quick:
        return
    # The chain is too long for the native kernel, and only that compiles conjugate gradients.
    left_out = "conformal2 compiled", "euler", "euler compiled", "ShOULD"
    names = [name for name in SOLVERS if name not in left_out]
    for title, work, t1 in (
        ("38 Lennard-Jones atoms, 64 replicas", cluster(64), 0.25),
        ("Chain of 100000 sites", chain(100_000), 1.0),
    ):
        seconds = seconds_per_step(names, work, t1 / 64, 64, "float64", 3)
        rows = []
        for name, steps in drift_steps(names, work, t1).items():
            each = np.median(seconds[name]) * 1e3
            rows.append((name, each, *((steps, each * steps) if steps else ("over 512", ""))))
        header = ["", "ms per step", f"steps to {DRIFT_TOLERANCE:g}", "ms to that"]
        print_table(f"{title}, float64", header, rows)


def drift_steps(names: Sequence[str], work: Workload, t1: float) -> dict[str, int | None]:
    """Steps for a relative error in the noise-free motion, where a reference can be had."""
    warnings.simplefilter("ignore", StabilityWarning)  # the search starts from unstable steps
    exact = runner("conformal4", work, t1, 128, "float64", noisy=False)()

    def steps(method: str) -> int | None:
        def error(count: int) -> float:
            end = runner(method, work, t1, count, "float64", noisy=False)()
            return float(np.linalg.norm(end - exact) / np.linalg.norm(exact - work.q0))

        return steps_for(DRIFT_TOLERANCE, error_ladder(error, DRIFT_TOLERANCE, 2, 512))

    found = {method: steps(method) for method in {name.split()[0] for name in names}}
    return {name: found[name.split()[0]] for name in names}


def training(effort: Effort) -> None:
    if effort.is_quick:  # the targets have its main row
        return
    names = [training_step.SCAN, *(name for name in SOLVERS if name != "ShOULD")]
    columns = [
        interleaved({name: training_step.network_runner(name, dtype) for name in names}, 3)
        for dtype in ("float64", "float32")
    ]
    rows = [(name, *(np.median(column[name]) * 1e3 for column in columns)) for name in names]
    print_table(training_step.TITLE, ["", "ms, float64", "ms, float32"], rows)


def first_call(effort: Effort) -> None:
    rows = []
    for name in (startup.README, "conformal2 compiled", "conformal4 compiled", "ALIGN"):
        with tempfile.TemporaryDirectory() as cache:
            rows.append([name, in_new_process(startup.first_call, name, cache)])
    rows = [[*row, rows[-1][1] / row[1]] for row in rows]
    header = ["", "s", "times sooner than ALIGN (target 5)"]
    print_table("First call in a new process, with no cache and no C++ compiler", header, rows)


MAIN_SECTIONS = targets, per_step, work_precision, sobol, first_call
SECTIONS = *MAIN_SECTIONS, heavy_forces, training, crossover


def main() -> None:
    sections = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections)
    parser.add_argument("--all", action="store_true", help="also the slow tables without targets")
    parser.add_argument("--quick", action="store_true", help="the main rows, in under 5 minutes")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    print(processor())
    usual = SECTIONS if arguments.all else MAIN_SECTIONS
    for section in [sections[name] for name in arguments.only or ()] or usual:
        seconds = seconds_of(functools.partial(section, Effort(arguments.quick, arguments.output)))
        print(f"\n({section.__name__} took {seconds:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
