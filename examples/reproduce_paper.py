"""Redo the experiments of Hong, Sun and Wang (arXiv:1702.07061), beside other methods.

Prints tables and saves figures: weak order, time averages, and the decay of phase area.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
import torchsde
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torchsde_conformal as tc

METHODS = ["euler", "srk", "conformal2", "baoab", "conformal3", "conformal4"]
TEST_FUNCTIONS = {
    "cos(p+q)": lambda q, p: torch.cos(p + q)[:, 0],
    "exp(-(p²+q²)/2)": lambda q, p: torch.exp(-(p**2 + q**2) / 2)[:, 0],
    "sin(p²+q²)": lambda q, p: torch.sin(p**2 + q**2)[:, 0],
}


class Point(NamedTuple):
    """In the paper's order, momentum first."""

    p: float
    q: float


STARTS = [Point(-10, 1), Point(2, 0), Point(0, 3), Point(4, 2)]


class Model(NamedTuple):
    name: str
    potential: Callable[[Tensor], Tensor]
    friction: float
    kT: float
    start: Point  # for the weak order
    horizon: float  # for the time averages
    dt: float  # for the time averages; the paper names none

    @property
    def sde(self) -> tc.LangevinSDE:
        return tc.LangevinSDE(self.potential, friction=self.friction, kT=self.kT)

    def state(self, points: list[Point], copies: int = 1) -> Tensor:
        p, q = torch.tensor(points, dtype=torch.float64).repeat(copies, 1).chunk(2, dim=1)
        return self.sde.pack(q=q, p=p)


LINEAR = Model(
    "linear oscillator",
    lambda q: (q**2 / 2).sum(-1),
    friction=2.0,
    kT=1 / 16,  # σ = 0.5
    start=Point(3, 1),
    horizon=300.0,
    dt=2**-3,
)
DOUBLE_WELL = Model(
    "double well",
    lambda q: ((1 - q**2) ** 2 - q / 2).sum(-1),
    friction=4.0,
    kT=0.5,
    start=Point(-2, -2),
    horizon=500.0,
    dt=2**-4,
)
MODELS = [LINEAR, DOUBLE_WELL]


class Size(NamedTuple):
    paths: int
    dts: list[float]
    share_of_horizon: float
    many_paths: int  # for the summary figure


PAPER = Size(
    paths=5000, dts=[2.0**-k for k in range(3, 8)], share_of_horizon=1.0, many_paths=200_000
)
QUICK = Size(paths=400, dts=[2.0**-k for k in range(3, 6)], share_of_horizon=0.02, many_paths=1000)


def integrate(points: Tensor, weights: Tensor) -> dict[str, float]:
    """The weighted mean of each test function over rows `(q, p)`."""
    q, p = points.chunk(2, dim=1)
    return {name: float(f(q, p) @ weights / weights.sum()) for name, f in TEST_FUNCTIONS.items()}


def gaussian_means(mean: Tensor, covariance: Tensor) -> dict[str, float]:
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(60))
    points = mean + torch.cartesian_prod(nodes, nodes) @ torch.linalg.cholesky(covariance).T
    return integrate(points, torch.outer(weights, weights).flatten())


def gibbs_means(model: Model) -> dict[str, float]:
    axis = torch.linspace(-6, 6, 601, dtype=torch.float64)
    points = torch.cartesian_prod(axis, axis)
    energy = model.potential(points[:, :1]) + points[:, 1] ** 2 / 2
    return integrate(points, torch.exp(-energy / model.kT))


def linear_means(method: str | None = None, dt: float | None = None) -> dict[str, float]:
    """At time 1 and without sampling, for the exact solution or for a method."""
    y0 = LINEAR.state([LINEAR.start])
    mean, covariance = tc.linear_moments(LINEAR.sde, y0, t1=1.0, method=method, dt=dt)
    return gaussian_means(mean[0], covariance[0])


def sampled_errors(model: Model, size: Size, methods: list[str], **options: Any) -> Any:
    y0 = model.state([model.start], size.paths)
    settings = {"t1": 1.0, "observables": TEST_FUNCTIONS, "dts": size.dts, "seed": 0}
    return tc.compare(model.sde, y0, methods=methods, **settings, **options)


def weak_order(size: Size, output: Path) -> None:
    exact = linear_means()
    print_title("Weak order, linear oscillator: conformal2's sample means against the exact values")
    print(sampled_errors(LINEAR, size, ["conformal2"], reference=exact))

    print_title(f"Weak order, linear oscillator, without sampling: error at dt={size.dts[-1]:g}")
    print_row("method", list(TEST_FUNCTIONS))
    errors = {}
    for method in METHODS:
        means = [linear_means(method, dt) for dt in size.dts]
        errors[method] = {name: np.array([m[name] for m in means]) - exact[name] for name in exact}
        cells = [f"{e[-1]:+.2e}, order {slope(size.dts, e):.2f}" for e in errors[method].values()]
        print_row(method, cells)

    print_title("Weak order, double well, on shared Brownian paths")
    comparison = sampled_errors(DOUBLE_WELL, size, METHODS)
    print(comparison)
    comparison.to_csv(output / "double_well.csv")

    def draw(left: Axes, right: Axes, name: str, sampled: Any, paths: int) -> None:
        for method in METHODS:
            error = errors[method][name]
            label = f"{method}, order {slope(size.dts, error):.1f}"
            left.loglog(size.dts, abs(error), "o-", markersize=4, label=label)
        left.set_xscale("log", base=2)
        left.set(
            xlabel="dt",
            ylabel=f"|weak error| of {name}",
            title="Linear oscillator, without sampling",
        )
        left.grid(alpha=0.3)
        sampled.plot(name, ax=right)
        right.set_title(f"Double well, {paths:,} paths (▽ upper bound)")
        for ax in (left, right):
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False)

    figure, rows = plt.subplots(3, 2, figsize=(10, 13), layout="constrained")
    for (left, right), name in zip(rows, TEST_FUNCTIONS, strict=True):
        draw(left, right, name, comparison, size.paths)
    save(figure, output / "weak_order_all.png", dpi=85)

    # More paths and larger steps lift the errors of the higher orders out of the noise.
    larger = size._replace(paths=size.many_paths, dts=[2 * dt for dt in size.dts[:4]])
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.8), layout="constrained")
    draw(left, right, "cos(p+q)", sampled_errors(DOUBLE_WELL, larger, METHODS), larger.paths)
    save(figure, output / "weak_order.png")


def time_averages(size: Size, output: Path) -> None:
    """The paper's experiment: conformal2 from each of four starts, with no burn-in."""
    figure, columns = plt.subplots(3, 2, figsize=(10, 8), layout="constrained")
    for model, column in zip(MODELS, columns.T, strict=True):
        exact, t1 = gibbs_means(model), size.share_of_horizon * model.horizon
        print_title(f"Time averages of conformal2, {model.name}: error at T={t1:g}, dt={model.dt}")
        print_row("Gibbs mean", [f"{value:.6f}" for value in exact.values()])
        for seed, start in enumerate(STARTS):
            y0, label = model.state([start], size.paths), f"({start.p}, {start.q})"
            average = long_run(model, y0, t1=t1, method="conformal2", seed=seed)
            print_errors(label, average, exact)
            for ax, curve in zip(column, average.running_mean.values(), strict=True):
                ax.plot(average.times, curve, linewidth=1.2, label=f"from (p, q) = {label}")
        for ax, (name, value) in zip(column, exact.items(), strict=True):
            ax.axhline(value, color="black", linestyle="--", linewidth=1, label="Gibbs mean")
            ax.set(ylabel=name, ylim=(value - 0.15, value + 0.15))
        column[0].set_title(f"{model.name.capitalize()}, dt={model.dt}")
        column[-1].set_xlabel("time")
    figure.legend(*column[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save(figure, output / "time_averages.png", dpi=90)


def long_run_errors(size: Size) -> None:
    """Every method, on the same noise, with the paths divided among the four starts."""
    for model in MODELS:
        exact, t1 = gibbs_means(model), size.share_of_horizon * model.horizon
        y0 = model.state(STARTS, size.paths // len(STARTS))
        print_title(f"Long-run error, {model.name}: t={t1 / 5:g} to {t1:g}, dt={model.dt}")
        print_row("method", list(TEST_FUNCTIONS))
        for method in METHODS:
            average = long_run(model, y0, t1=t1, burn_in=t1 / 5, method=method, seed=0)
            print_errors(method, average, exact)


def long_run(model: Model, y0: Tensor, **options: Any) -> Any:
    return tc.ergodic_average(model.sde, y0, dt=model.dt, observables=TEST_FUNCTIONS, **options)


def phase_area(output: Path) -> None:
    """The determinant of the Jacobian along one path, which should be exp(-vt)."""
    model, ts = DOUBLE_WELL, torch.linspace(0, 2, 17, dtype=torch.float64)
    y0, law = model.state([model.start]).requires_grad_(), torch.exp(-model.friction * ts)
    bm = tc.GridBrownian(dt=model.dt / 2, size=(1, 1), seed=0, dtype=torch.float64)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    print_title(f"Phase area, {model.name}, dt={model.dt}")
    print_row("method", ["defect of the first step", "max |area/exp(-vt) - 1|"])
    for method in METHODS:
        ys = torchsde.sdeint(model.sde, y0, ts, bm=bm, method=method, dt=model.dt)
        rows = [torch.autograd.grad(x, y0, retain_graph=True)[0] for x in ys.flatten()]
        area = torch.linalg.det(torch.cat(rows).reshape(-1, 2, 2))
        defect = tc.conformal_defect(model.sde, y0, method=method, dt=model.dt)
        distance = (area / law - 1).abs()
        print_row(method, [f"{defect.item():.1e}", f"{distance.max():.1e}"])
        left.semilogy(ts, area, "o-", markersize=3, label=method)
        right.semilogy(ts[1:], distance[1:].clamp_min(1e-16), "o-", markersize=3)
    left.semilogy(ts, law, "k--", label="exp(-vt)")
    left.set(xlabel="time", ylabel="phase area")
    right.set(xlabel="time", ylabel="relative distance from exp(-vt)")
    left.legend()
    save(figure, output / "phase_area.png")


def slope(dts: list[float], errors: np.ndarray) -> float:
    """The order between the two smallest steps. These errors have no noise to average out."""
    return math.log(abs(errors[-1] / errors[-2])) / math.log(dts[-1] / dts[-2])


def print_title(title: str) -> None:
    print(f"\n## {title}")


def print_row(label: str, cells: list[str]) -> None:
    print(f"{label:12}" + "".join(f"{cell:>28}" for cell in cells), flush=True)


def print_errors(label: str, average: Any, exact: dict[str, float]) -> None:
    print_row(
        label, [f"{average.mean[n] - exact[n]:+.2e} ± {average.stderr[n]:.1e}" for n in exact]
    )


def save(figure: Figure, path: Path, dpi: int = 100) -> None:
    figure.savefig(path, dpi=dpi)
    plt.close(figure)
    print(f"Saved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer paths, steps and experiments")
    parser.add_argument("--output", type=Path, default=Path("results"), metavar="DIR")
    arguments = parser.parse_args()
    size, output = QUICK if arguments.quick else PAPER, arguments.output
    output.mkdir(parents=True, exist_ok=True)

    weak_order(size, output)
    phase_area(output)
    time_averages(size, output)
    if not arguments.quick:
        long_run_errors(size)


if __name__ == "__main__":
    main()
