"""How often the 95% intervals of `ergodic_average` and `expectation` cover the exact value."""

import argparse
import concurrent.futures
import itertools
import math
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import torchsde
from scipy.integrate import trapezoid
from scipy.stats import norm

import torchsde_conformal as tc
from torchsde_conformal._studies.average import RunFacts, summarise
from torchsde_conformal._studies.observables import ObservableSet
from torchsde_conformal._studies.problem import Problem
from torchsde_conformal._studies.sums import RunningSums, Sampling

from .measure import print_table

Forcing = Callable[[torch.Tensor], torch.Tensor]

DT = 0.5
FRICTIONS, PATHS, DURATIONS = (0.05, 0.1, 0.5, 2, 8, 20), (1, 2, 8, 32, 200), (500, 1500)
_NUMBERS_AT_ONCE = 2**24


class Setting(NamedTuple):
    friction: float
    paths: int
    t1: float
    has_own_temperatures: bool = False


def time_averages(setting: Setting, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each run's interval for q² covers, and whether the run says that it is too short.

    On a unit harmonic well baoab samples q without bias. All runs are solved side by side from
    its stationary law, and each is then summarised by the code of `ergodic_average`.
    """
    friction, paths, t1, has_own_temperatures = setting
    kT = torch.linspace(0.5, 1.5, paths) if has_own_temperatures else torch.ones(paths)
    sampling = Sampling.of(t1=t1, dt=DT, burn_in=0, every=1)
    are_alike, labels = [not has_own_temperatures], np.zeros(paths, dtype=np.int64)
    facts = RunFacts("baoab", 0, np.full(paths, friction), are_alike)
    unit = tc.LangevinSDE(force=torch.neg, friction=friction, kT=1.0)
    observer = ObservableSet(Problem(unit, torch.zeros(1, 2), t1), {"q²": lambda y: y[:, 0] ** 2})
    ts, outcomes = DT * np.arange(sampling.steps + 1), []
    at_once = min(runs, max(1, _NUMBERS_AT_ONCE // (paths * sampling.steps)))
    own = tc.PerSample(kT.repeat(at_once))
    sde = tc.LangevinSDE(force=torch.neg, friction=friction, kT=own)
    torch.manual_seed(0)
    while len(outcomes) < runs:
        variances = own.values[:, None].double() * torch.tensor([1, 1 - DT**2 / 4])
        y0 = variances.sqrt() * torch.randn_like(variances)
        ys = torchsde.sdeint(sde, y0, ts, method="baoab", dt=DT, options={"compile": True})
        for q in ys[1:, :, :1].split(paths, dim=1):
            progress = RunningSums.at_start(y0[:paths], labels, are_alike, 1, 0)
            sums = progress.summed(samples := q.square().numpy())
            progress.add(sums, progress.by_group(sums.sums), samples, [])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = summarise(progress, observer, sampling, facts, y0.device)
            covers = abs(result.mean["q²"] - 1) <= 1.96 * result.stderr["q²"]
            outcomes.append((covers, "too short" in str(result)))
    return tuple(np.array(outcomes[:runs]).T)


def _cell(setting: Setting, runs: int) -> str:
    covers, is_short = time_averages(setting, runs)
    remark = f" ({100 * is_short.mean():.0f})" * bool(is_short.mean() >= 0.005)
    return f"{100 * covers.mean():.1f}{remark}"


def expectation_cases() -> dict[str, tuple[dict[str, Any], float]]:
    """The arguments, and the exact value."""
    well = tc.LangevinSDE(lambda q: ((1 - q**2) ** 2 - q / 2).sum(-1), friction=4.0, kT=0.5)
    coupling = torch.tensor([[2.0, 0.5, 0], [0.5, 1, -0.4], [0, -0.4, 3]], dtype=torch.float64)
    spring = tc.LangevinSDE(force=lambda q: -q @ coupling, friction=1.0, kT=1.0)
    start = torch.tensor([[1.0, -1, 0.5, 0, 0, 0]], dtype=torch.float64)
    (mean,), (covariance,) = tc.linear_moments(spring, start, t1=2.0)
    linear = {"sde": spring, "y0": start, "t1": 2.0}
    return {
        "double well, cos(q + p)": (
            {"sde": well, "y0": start.new_full((1, 2), -2), "t1": 1.0, "atol": 3e-4}
            | {"observables": {"x": lambda q, p: torch.cos(q + p)[:, 0]}},
            0.62743165,  # by the transition operator of kolmogorov.py, on a finer grid
        ),
        "three springs, cos(Σq)": (
            linear | {"atol": 3e-3, "observables": {"x": lambda q, p: q.sum(-1).cos()}},
            math.cos(mean[:3].sum()) * math.exp(-covariance[:3, :3].sum() / 2),
        ),
        "three springs, q₁ > 0": (
            linear | {"atol": 5e-3, "observables": {"x": lambda q, p: q[:, 0] > 0}},
            norm.cdf(mean[0] / covariance[0, 0].sqrt()),
        ),
    }


def scaled_errors(name: str, seeds: range) -> np.ndarray:
    """Each seed's true error, as a share of its bound."""
    arguments, exact = expectation_cases()[name]
    results = (tc.expectation(**arguments, seed=seed) for seed in seeds)
    return np.array([abs(x.mean["x"] - exact) / x.error["x"] for x in results])


T1, _FRICTION = 10.0, 0.5
_POLE = complex(-_FRICTION / 2, math.sqrt(1 - _FRICTION**2 / 4))


def forced_spring(force: Forcing, sigma: float = 0.1) -> tc.LangevinSDE:
    settings: dict[str, Any] = {"friction": _FRICTION, "sigma": sigma, "time_dependent": True}
    return tc.LangevinSDE(force=lambda t, q: force(t) - q, **settings)


def response(t: float) -> float:
    """The spring's position at `T1` after a unit kick at `t`."""
    return np.exp(_POLE * (T1 - t)).imag / _POLE.imag


def _pushed(start: Any, end: Any, rate: complex = 0) -> float:
    """The position after the force `exp(rate t)` from each `start` to its `end`."""
    ends = np.exp(_POLE * T1 + (rate - _POLE) * np.array([start, end])) / (rate - _POLE)
    return float((ends[1] - ends[0]).sum().imag / _POLE.imag)


def _drive(period: float, _: float) -> tuple[Forcing, float]:
    omega = 2 * math.pi / period
    return lambda t: torch.cos(omega * t), sum(_pushed(0, T1, x * omega) for x in (1j, -1j)) / 2


def _square_wave(period: float, _: float) -> tuple[Forcing, float]:
    starts = np.arange(0, T1, period)
    exact = _pushed(starts, np.minimum(starts + 0.3 * period, T1))
    return lambda t: (t % period < 0.3 * period).to(t), exact


def _square_pulse(width: float, at: float) -> tuple[Forcing, float]:
    exact = _pushed(at, min(at + width, T1)) / width
    return lambda t: ((t >= at) & (t < at + width)).to(t) / width, exact


def _smooth_pulse(width: float, at: float) -> tuple[Forcing, float]:
    x = np.linspace(max(-8, -at / width), min(8, (T1 - at) / width), 20_001)
    exact = trapezoid(np.exp(-(x**2)) * response(at + width * x), x)
    return lambda t: torch.exp(-(((t - at) / width) ** 2)) / width, exact


# From a period or a width, and a pulse's time, to the force and the exact mean position at `T1`.
FORCINGS = {
    "drive": _drive,
    "square wave": _square_wave,
    "square pulse": _square_pulse,
    "smooth pulse": _smooth_pulse,
}


def forced_errors(kind: str, count: int) -> np.ndarray:
    """True errors as shares of their bounds, for 3 to 3000 periods or widths in the run."""
    random, errors, rest = np.random.default_rng(0), [], torch.zeros(1, 2, dtype=torch.float64)
    for index, method in zip(range(count), itertools.cycle(["baoab", "conformal4", "srk"])):
        cycles = 3 * 1000 ** random.random()
        cycles = 2 ** round(math.log2(cycles)) if index % 2 else cycles  # halvings can alias these
        force, exact = FORCINGS[kind](T1 / cycles, T1 * random.random())
        settings = {"t1": T1, "atol": 0.02, "method": method, "seed": index, "compile": True}
        sde, position = forced_spring(force, sigma=0.0), {"q": lambda y: y[:, 0]}
        result = tc.expectation(sde, rest, observables=position, **settings)
        errors.append(abs(result.mean["q"] - exact) / result.error["q"] * result.converged)
    return np.array(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000, help="of each time average")
    parser.add_argument("--seeds", type=int, default=100, help="of each expectation")
    arguments, context = parser.parse_args(), multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(None, context, torch.set_num_threads, (1,)) as pool:

        def cells(settings: list[Setting]) -> list[str]:
            return list(pool.map(_cell, settings, itertools.repeat(arguments.runs)))

        for t1 in DURATIONS:
            paths = [n for n in PATHS if n * t1 <= 10**5]
            rows = [[str(v), *cells([Setting(v, n, t1) for n in paths])] for v in FRICTIONS]
            title = f"ergodic_average to t={t1}: % covered (% too short)"
            print_table(title, ["friction", *(f"{n} paths" for n in paths)], rows)
        own = [Setting(8, 200, t1, has_own_temperatures=True) for t1 in (20, 100, 500)]
        header = [f"t={x.t1}" for x in own]
        print_table("The same at friction 8, for 200 temperatures", header, [cells(own)])

        names = list(expectation_cases())
        found = pool.map(scaled_errors, names, itertools.repeat(range(arguments.seeds)))
        found = [*found, *pool.map(forced_errors, FORCINGS, itertools.repeat(arguments.seeds))]
        names += FORCINGS
        rows = [(k, 100 * (x <= 1).mean(), np.median(x)) for k, x in zip(names, found, strict=True)]
        header = ["", "% covered", "median error over bound"]
        print_table(f"expectation, {arguments.seeds} seeds", header, rows)


if __name__ == "__main__":
    main()
