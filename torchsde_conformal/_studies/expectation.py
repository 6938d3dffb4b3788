"""The mean of observables at a given time, to a tolerance."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._arguments import positive_number
from .._compat import outside_dynamo
from .._warnings import warn
from .arguments import check_compile, check_method, check_observables, checked_seed
from .display import aligned, axes_grid, chosen_names
from .multilevel import Estimate, Measured, MultilevelEstimator
from .observables import Observable
from .problem import Problem
from .sampler import (
    BadStep,
    Deadline,
    FoundNoise,
    RetryPolicy,
    Sampler,
    Simulator,
    Stopped,
    check_any_batch,
    first_steps,
    together,
)
from .workers import WorkerGroup, deferred_interrupts, progress_bar, shared_failures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Expectation:
    """Means at one time, with bounds on their errors.

    Attributes:
        mean: `[observable]`, the estimate. NaN if the run was stopped before it had one.
        error: `[observable]`, a 95% bound on sampling error, bias and rounding together. Infinite
            if the run was stopped before it had tried three step sizes.
        converged: Whether every error is at most `atol`.
        dt: The finest step, whose bias `mean` has.
        paths: How many paths `mean` rests on. Most of them took coarser steps.
        seed: The seed of the noise.
    """

    mean: dict[str, float]
    error: dict[str, float]
    converged: bool
    dt: float
    paths: int
    seed: int
    _heading: str
    _remarks: list[str]
    _atol: float
    _history: list[Estimate]
    _changes: dict[float, Measured]  # by the step that was reached

    def plot(self, observable: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot how the error bound fell, and beside it what each halving of the step changed.

        Args:
            observable: Which to show. The default is all of them, or the first on a given `ax`.
            ax: Where to draw the error bound alone. The default is a new figure.
        """
        names = chosen_names(observable, list(self.mean), ax)
        figure, grid = axes_grid(ax, len(names), 2)
        for name, row in zip(names, grid, strict=True):
            for draw, axes in zip((self._draw_bounds, self._draw_changes), row, strict=False):
                axes.axhline(self._atol, color="grey", linestyle=":", label="atol")
                draw(axes, name, list(self.mean).index(name))
                axes.grid(alpha=0.3)
                axes.legend(fontsize="small")
        return figure

    def __repr__(self) -> str:
        rows = [["observable", "mean", "error (95%)", "sampling", "bias"]]
        for index, (name, error) in enumerate(self.error.items()):
            parts = [f"{x[index]:.1e}" for e in self._history[-1:] for x in (e.sampling, e.bias)]
            rows.append([name, _rounded(self.mean[name], error), f"{error:.1e}", *(parts or "--")])
        return "\n".join([self._heading, *aligned(rows), *self._remarks])

    def _draw_bounds(self, ax: "Axes", name: str, index: int) -> None:
        bounded = [estimate for estimate in self._history if estimate.error[index].isfinite()]
        rounds = range(1, len(bounded) + 1)
        for part, style in (("error", "o-"), ("sampling", "--"), ("bias", "-.")):
            bounds = [float(getattr(estimate, part)[index]) or math.nan for estimate in bounded]
            ax.plot(rounds, bounds, style, markersize=4, label=part)
        ax.locator_params(axis="x", integer=True)
        mean, error = self.mean[name], self.error[name]
        ax.set(xlabel="round of refinement", ylabel="95% bound", yscale="log")
        ax.set_title(f"{name} = {_rounded(mean, error)} ± {error:.1e}", fontsize="medium")

    def _draw_changes(self, ax: "Axes", name: str, index: int) -> None:
        seen, unseen = {}, {}
        for dt, change in self._changes.items():
            if change.at_least[index] > 0:
                seen[dt] = abs(float(change.mean[index]))
            elif change.at_most[index] > 0:
                unseen[dt] = float(change.at_most[index])
        for sizes, style, fill, label in (
            (seen, "o-", "full", "measured"),
            (unseen, "v", "none", "at most"),
        ):
            if sizes:
                ax.plot(*zip(*sizes.items(), strict=True), style, fillstyle=fill, label=label)
        ax.set(xlabel="dt", ylabel=f"|change| of {name} from 2 dt to dt", yscale="log")
        if seen or unseen:
            ax.set_xscale("log", base=2)


def _rounded(mean: float, error: float) -> str:
    """To the second digit of `error`."""
    if not (0 < error < math.inf and 0 < abs(mean) < math.inf):
        return f"{mean:.6g}"
    digits = 2 + math.floor(math.log10(abs(mean))) - math.floor(math.log10(error))
    return f"{mean:#.{min(max(digits, 2), 17)}g}".rstrip(".")


@outside_dynamo
@torch.no_grad()
def expectation(
    sde: Any,
    y0: Tensor,
    *,
    t1: float,
    observables: Mapping[str, Observable],
    atol: float,
    method: str = "conformal4",
    seed: int | None = None,
    compile: bool = False,
    distributed: bool = False,
    max_seconds: float | None = None,
) -> Expectation:
    """Find the mean of each observable at `t1`, choosing the step and the number of paths.

    The step is halved and Sobol paths are added until a 95% bound on bias and sampling error
    together is at most `atol`. Ctrl-C, like `max_seconds`, returns what there is so far.

    Args:
        sde: The model.
        y0: Equally likely states `(starts, width)` at time zero. One row is enough.
        t1: The time at which the observables are read.
        observables: Functions `fn(q, p) -> (batch,)`, by name. The name of one of the model's
            `integrals` may stand for a function.
        atol: The absolute error to reach, for every observable.
        method: Ours or torchsde's.
        seed: Fixes the result. `None` draws one from torch's global generator.
        compile: Whether to compile the long runs, as `options={"compile": True}` does.
        distributed: Whether to share the paths among the ranks of the default process group.
        max_seconds: When to stop without having converged. The default is never.

    Returns:
        The means and their error bounds. Print it or plot it.
    """
    with shared_failures(distributed):
        check_observables(observables)
        check_method("method", method)
        check_compile(compile, method)
        t1, atol = positive_number("t1", t1), positive_number("atol", atol)
        if max_seconds is not None:
            max_seconds = positive_number("max_seconds", max_seconds)
        problem, seed = Problem(sde, y0, t1), checked_seed(seed)
        workers = WorkerGroup.of(
            distributed, problem, observables, t1=t1, atol=atol, method=method, seed=seed
        )
        seed, record = workers.agree_on(seed), _Record(list(observables), t1, atol)
        with (
            deferred_interrupts(workers.size > 1) as pressed,
            progress_bar(workers, "expectation") as bar,
        ):
            deadline = Deadline(max_seconds, pressed)

            def report_steps(count: int) -> None:
                bar.update(count)
                deadline.check()

            try:
                simulator = Simulator(problem, observables, method, compile, report_steps)
                for estimator in improving_ladders(simulator, workers, seed):
                    if record.is_finished_by(estimator):
                        break
                    bar.set_postfix_str(f"error {record.largest_error:.1e} of {atol:g}", False)
            except Stopped as stop:
                record.obstacle = str(stop)
            except KeyboardInterrupt:
                record.obstacle = "it was interrupted"
            pressed.clear()
        return record.result(method, seed)


class _Record:
    """What the estimator has shown. It is a copy, since Ctrl-C may leave that half changed."""

    def __init__(self, names: list[str], t1: float, atol: float) -> None:
        self.names, self.t1, self.atol = names, t1, atol
        self.history: list[Estimate] = []
        self.changes: dict[float, Any] = {}
        self.constants: list[str] = []
        self.obstacle = ""

    @property
    def largest_error(self) -> float:
        return float(self.history[-1].error.max()) if self.history else math.inf

    def is_finished_by(self, estimator: MultilevelEstimator) -> bool:
        if (estimate := estimator.estimate()) is None:
            return False
        self.history.append(estimate)
        self.changes = {
            self.t1 / term.steps: estimator.measured(term) for term in estimator.halvings
        }
        spans = zip(self.names, estimator.span(), strict=True)
        self.constants = [name for name, span in spans if span == 0 and not estimator.is_exhaustive]
        if self.largest_error <= self.atol:
            return True
        if self.largest_error < math.inf and (rounding := estimate.rounding.max()) > self.atol / 2:
            self.obstacle = (
                f"rounding alone may reach {rounding:.1e}. Use a larger `atol`, or a float64 `y0`"
            )
            warn(f"`expectation` cannot reach atol={self.atol:g}: {self.obstacle}.")
            return True
        return False

    def result(self, method: str, seed: int) -> Expectation:
        count, converged = len(self.names), self.largest_error <= self.atol
        means, errors, dt, paths = [math.nan] * count, [math.inf] * count, math.nan, 0
        for last in self.history[-1:]:
            means, errors = last.mean.tolist(), last.error.tolist()
            dt, paths = self.t1 / last.steps, last.paths
        remarks = [
            f"{name}: every path gave the same value. The error allows for an unseen jump of 1."
            for name in self.constants
        ]
        if not converged:
            remarks.insert(0, f"Not converged to atol={self.atol:g}: {self.obstacle}.")
        return Expectation(
            mean=dict(zip(self.names, means, strict=True)),
            error=dict(zip(self.names, errors, strict=True)),
            converged=converged,
            dt=dt,
            paths=paths,
            seed=seed,
            _heading=f"Means at t={self.t1:g} over {paths:,} paths, by {method} to dt={dt:.4g}",
            _remarks=remarks,
            _atol=self.atol,
            _history=self.history,
            _changes=self.changes,
        )


def improving_ladders(
    simulator: Simulator, workers: WorkerGroup, seed: int
) -> Iterator[MultilevelEstimator]:
    """Yield the estimator each time that it has learnt something, without end."""

    def survey() -> int:
        check_any_batch(simulator)
        return first_steps(simulator, seed)

    steps = max(together(workers, survey))
    with contextlib.suppress(FoundNoise):
        yield from _climb(simulator, workers, seed, steps, is_exhaustive=True)
    yield from _climb(simulator, workers, seed, steps, is_exhaustive=False)


def _climb(
    simulator: Simulator, workers: WorkerGroup, seed: int, steps: int, *, is_exhaustive: bool
) -> Iterator[MultilevelEstimator]:
    estimator = MultilevelEstimator(
        steps, torch.finfo(simulator.y0.dtype).eps, is_exhaustive=is_exhaustive
    )
    sampler = Sampler(simulator, workers, seed, is_exhaustive=is_exhaustive)
    retries = RetryPolicy(simulator.t1)
    while True:
        term = estimator.next_term()
        try:
            estimator.add(term, sampler.double(term, estimator.tallies.get(term)))
        except BadStep as failure:
            retries.record(failure)
            estimator.discard(failure.steps)
        yield estimator
