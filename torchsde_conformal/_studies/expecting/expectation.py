"""The mean of observables at a given time, to a tolerance."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._arguments import positive_number
from ..._compat import outside_dynamo
from ..._warnings import warn
from ..arguments import check_compile, check_method, check_observables, checked_seed
from ..exchange import shared_failures
from ..interrupts import deferred_interrupts
from ..observables import Observable
from ..progress_bar import progress_bar
from ..subject import Subject
from ..team import Team
from .ensemble import Ensemble
from .ladder import Estimate, Ladder
from .result import Expectation
from .search import improving_ladders
from .setbacks import Deadline, Stopped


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
        subject, seed = Subject(sde, y0, t1), checked_seed(seed)
        team = Team.of(
            distributed, subject, observables, t1=t1, atol=atol, method=method, seed=seed
        )
        seed, record = team.agree_on(seed), _Record(list(observables), t1, atol)
        with (
            deferred_interrupts(team.size > 1) as pressed,
            progress_bar(team, "expectation") as bar,
        ):
            deadline = Deadline(max_seconds, pressed)

            def report_steps(count: int) -> None:
                bar.update(count)
                deadline.check()

            try:
                ensemble = Ensemble(subject, observables, method, compile, report_steps)
                for ladder in improving_ladders(ensemble, team, seed):
                    if record.is_finished_by(ladder):
                        break
                    bar.set_postfix_str(f"error {record.largest_error:.1e} of {atol:g}", False)
            except Stopped as stop:
                record.obstacle = str(stop)
            except KeyboardInterrupt:
                record.obstacle = "it was interrupted"
            pressed.clear()
        return record.result(method, seed)


class _Record:
    """What the ladder has shown. It is a copy, since Ctrl-C may leave that half changed."""

    def __init__(self, names: list[str], t1: float, atol: float) -> None:
        self.names, self.t1, self.atol = names, t1, atol
        self.history: list[Estimate] = []
        self.changes: dict[float, Any] = {}
        self.constants: list[str] = []
        self.obstacle = ""

    @property
    def largest_error(self) -> float:
        return float(self.history[-1].error.max()) if self.history else math.inf

    def is_finished_by(self, ladder: Ladder) -> bool:
        if (estimate := ladder.estimate()) is None:
            return False
        self.history.append(estimate)
        self.changes = {self.t1 / term.steps: ladder.measured(term) for term in ladder.halvings}
        spans = zip(self.names, ladder.span(), strict=True)
        self.constants = [name for name, span in spans if span == 0 and not ladder.is_exhaustive]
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
