"""Our methods beside torchsde and diffrax, in one run."""

import argparse
import math
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from torchsde_conformal import StabilityWarning

from . import diffrax_solvers, kolmogorov, startup, torch_solvers, training_step
from .measure import in_new_process, interleaved, print_table, with_spread
from .workloads import Workload, chain, cluster, double_well

METHODS = ("conformal2", "conformal4", "baoab")
COMPILED = tuple(f"{method} compiled" for method in METHODS)
SOLVERS = (*torch_solvers.TORCHSDE, *diffrax_solvers.NAMES, *METHODS, *COMPILED)
WEAK_TOLERANCE = 1e-5
DRIFT_TOLERANCE = 1e-4
# Ours, the peer, the paths, and how many times faster per step we aim to be.
TARGETS = [
    ("conformal2", "euler", 5000, 2.5),
    ("conformal4", "srk", 5000, 2.5),
    ("conformal2 compiled", "euler", 5000, 20),
    ("conformal2 compiled", "ALIGN", 5000, 5),
    ("conformal4 compiled", "QUICSORT", 5000, 2.5),
    ("conformal2 compiled", "ALIGN", 16, 1),
]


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


def per_step(output: Path) -> None:
    columns, ratios = {}, []
    for paths, steps in ((16, 2048), (5000, 1024), (100_000, 64)):
        for dtype in ("float64", "float32"):
            rounds = 5 if dtype == "float64" and paths <= 5000 else 3
            found = seconds_per_step(SOLVERS, double_well(paths), 2**-7, steps, dtype, rounds)
            columns[f"{paths}, {dtype}"] = {n: np.median(s) / paths * 1e9 for n, s in found.items()}
            ratios += [
                (
                    f"{ours} against {peer}, {paths} paths",
                    with_spread(found[peer] / found[ours]),
                    goal,
                )
                for ours, peer, at, goal in TARGETS
                if (at, dtype) == (paths, "float64")
            ]
    rows = [[name, *(column[name] for column in columns.values())] for name in SOLVERS]
    print_table("Double well: ns per path and step", ["paths, dtype", *columns], rows)
    print_table("Speed per step, float64", ["", "times faster (range)", "target"], ratios)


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


def work_precision(output: Path) -> None:
    work = double_well(100_000)
    exact = kolmogorov.torch_mean_cosine(torch_solvers.model("conformal4", work), "conformal4", 32)
    names = [name for name in SOLVERS if name not in METHODS]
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
        f"Time to a weak error of {WEAK_TOLERANCE:g}, 100000 paths (targets: diffrax 5, srk 100)",
        ["", "error at 16 steps", "steps", "ms", "against conformal4 (range)"],
        rows,
    )

    fig, ax = plt.subplots(figsize=(7.5, 4.4), layout="constrained")
    for name, ladder in errors.items():
        shown = [steps for steps in ladder if name != "euler" or steps <= 256]
        times = [
            np.min(interleaved({name: runner(name, work, 1.0, n, "float64")}, 1)[name])
            for n in shown
        ]
        is_ours = name in COMPILED
        library = "" if is_ours else "torchsde " if name in torch_solvers.TORCHSDE else "diffrax "
        style = {"linewidth": 2.5, "marker": "o"} if is_ours else {"linestyle": "--", "marker": "."}
        ax.loglog(times, [ladder[n] for n in shown], label=library + name, **style)
    ax.set(xlabel="seconds for 100,000 paths", ylabel="error in E cos(q + p) at t = 1")
    ax.set_title("Double well, float64: lower left is better")
    ax.grid(alpha=0.25)
    fig.legend(loc="outside right center", frameon=False)
    fig.savefig(output / "work_precision.png", dpi=110)
    print(f"\nSaved {output / 'work_precision.png'}")


def heavy_forces(output: Path) -> None:
    # Conjugate gradients are not compiled, so conformal2 would only repeat its eager run.
    names = [name for name in SOLVERS if name != "conformal2 compiled"]
    for title, work, t1 in (
        ("38 Lennard-Jones atoms, 64 replicas", cluster(64), 0.25),
        ("Chain of 100000 sites", chain(100_000), 1.0),
    ):
        double, single = (
            seconds_per_step(names, work, t1 / 64, 32, dtype, 3) for dtype in ("float64", "float32")
        )
        rows = []
        for name, steps in drift_steps(names, work, t1).items():
            each = np.median(double[name]) * 1e3
            total = (steps, each * steps) if steps else ("over 512", "")
            rows.append((name, each, np.median(single[name]) * 1e3, *total))
        header = [
            "",
            "ms per step, float64",
            "float32",
            f"steps to {DRIFT_TOLERANCE:g}",
            "ms to that",
        ]
        print_table(title, header, rows)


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


def training(output: Path) -> None:
    names = [name for name in SOLVERS if name != "ShOULD"]
    columns = [
        interleaved({name: training_step.runner(name, dtype) for name in names}, 3)
        for dtype in ("float64", "float32")
    ]
    rows = [(name, *(np.median(column[name]) * 1e3 for column in columns)) for name in names]
    print_table(training_step.TITLE, ["", "ms, float64", "ms, float32"], rows)


def first_call(output: Path) -> None:
    rows = []
    for name in ("conformal2 compiled", "conformal4 compiled", "ALIGN"):
        with tempfile.TemporaryDirectory() as cache:
            rows.append(
                [name, *(in_new_process(startup.first_call, name, cache) for _ in range(2))]
            )
    print_table(
        "First call in a new process, seconds (targets: 15 and 5)",
        ["", "cold cache", "warm cache"],
        rows,
    )


SECTIONS = {f.__name__: f for f in (per_step, work_precision, heavy_forces, training, first_call)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for section in arguments.only:
        SECTIONS[section](arguments.output)


if __name__ == "__main__":
    main()
