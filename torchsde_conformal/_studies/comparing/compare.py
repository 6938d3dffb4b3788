"""Comparing methods and step sizes on the same Brownian paths."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._arguments import finite_number, integer, positive_number
from ..._model.sde import LangevinSDE
from ..._warnings import StabilityWarning, warn
from ..arguments import (
    check_method,
    check_observables,
    checked_seed,
    checked_start,
    steps_until,
)
from ..binding import check_force, equation_of
from ..observables import Observable, Observer
from ..shards import model_for
from ..spread import Spread, on_host
from ..team import Team
from .comparison import Comparison
from .runs import Run, forces_per_step, run_together
from .shared_path import SharedPath

_REFINEMENT = 8
_CHUNK_ELEMENTS = 2**16
# A run has diverged if it ends this many times further out than the fine run begins or ends.
_RUNAWAY = 10


@torch.no_grad()
def compare(
    sde: LangevinSDE,
    y0: Tensor,
    *,
    t1: float,
    observables: Mapping[str, Observable],
    methods: Sequence[str],
    dts: Sequence[float],
    reference: Mapping[str, float] | None = None,
    seed: int | None = None,
    chunk_size: int | None = None,
    distributed: bool = False,
) -> Comparison:
    """Measure the errors of several methods and step sizes, all on the same Brownian paths.

    Each run is compared, path by path, with a run of `conformal4` at an eighth of the smallest
    step, so that most of the sampling noise cancels. A run that diverges or is refused is marked,
    and the others go on.

    Args:
        sde: The model.
        y0: The states `(batch, 2d)` at time zero, one for each path.
        t1: The time at which errors are measured.
        observables: Functions `fn(q, p) -> (batch,)`, by name.
        methods: Ours or torchsde's.
        dts: For each, `t1` is cut into the fewest equal steps that are no longer.
        reference: The exact mean of each observable at `t1`, to use in place of the fine run's.
            The sampling noise then does not cancel.
        seed: Fixes the noise. `None` draws one from torch's global generator.
        chunk_size: How many paths run at once. It bounds the memory, and changes only rounding.
        distributed: Whether to share the paths among the ranks of the default process group.

    Returns:
        Weak and strong errors, fitted orders and costs. Print it, plot it, or write it as CSV.
    """
    y0 = checked_start(sde, "y0", y0)
    check_observables(observables)
    end, seed = positive_number("t1", t1), checked_seed(seed)
    methods, counts = _checked_methods(methods), _step_counts(t1, dts)
    exact = None if reference is None else _checked_reference(reference, observables)
    if chunk_size is None:
        chunk_size = math.ceil(_CHUNK_ELEMENTS / y0.shape[1])
    chunk_size = integer("chunk_size", chunk_size, at_least=1)

    names = list(observables)
    team = Team.of(
        distributed, y0, t1=end, observables=names, methods=methods, dts=counts, seed=seed
    )
    starts = range(team.rows.start, team.rows.stop, chunk_size)
    chunks = [slice(start, min(start + chunk_size, starts.stop)) for start in starts]
    fine_count = _REFINEMENT * max(counts)

    def rehearse() -> dict[str, float]:
        model, y = model_for(sde, y0, chunks[0]), y0[chunks[0]]
        check_force(model, y)
        h = end / fine_count
        return {name: forces_per_step(model, y, name, h) for name in (*methods, "conformal4")}

    forces = team.gather(rehearse)[0]
    equation = equation_of(sde, y0)
    study = _Study(
        sde,
        y0,
        observables,
        exact,
        methods,
        counts,
        # A force without a derivative rules conformal4 out.
        fine_method="srk" if math.isnan(forces["conformal4"]) else "conformal4",
        fine_count=fine_count,
        path=SharedPath(end, [*counts, fine_count], equation.channels, team.agree_on(seed)),
    )
    with team.progress_bar(
        "compare", len(chunks) * (fine_count + len(methods) * sum(counts))
    ) as bar:
        parts = team.gather(lambda: _pooled(study.measure(rows, bar.update) for rows in chunks))
    return study.summarise(_pooled(parts), forces, is_noisy=bool(equation.sigma.scale.any()))


class _Findings(NamedTuple):
    """What some of the paths have shown. Tensors have the axes `(step size, method, ...)`."""

    weak: Spread
    squared_distance: Spread
    squared_values: Spread
    squared_size: Spread
    seconds: Tensor
    failures: dict[tuple[str, int], str]  # by method and step count
    cautions: dict[tuple[str, int], str]

    def merged(self, other: "_Findings") -> "_Findings":
        return _Findings(
            self.weak.merged(other.weak),
            self.squared_distance.merged(other.squared_distance),
            self.squared_values.merged(other.squared_values),
            self.squared_size.merged(other.squared_size),
            self.seconds + other.seconds,
            other.failures | self.failures,
            other.cautions | self.cautions,
        )


def _pooled(parts: Iterable[_Findings]) -> _Findings:
    return functools.reduce(_Findings.merged, parts)


@dataclass(frozen=True)
class _Study:
    sde: LangevinSDE
    y0: Tensor
    observables: Mapping[str, Observable]
    exact: Tensor | None
    methods: list[str]
    counts: list[int]
    fine_method: str
    fine_count: int
    path: SharedPath

    def measure(self, rows: slice, report_steps: Callable[[int], object]) -> _Findings:
        model, y0 = model_for(self.sde, self.y0, rows), self.y0[rows]
        observer = Observer(self.sde, self.y0, rows, self.observables)
        failures, cautions = {}, {}

        def run(methods: list[str], count: int) -> list[Run]:
            runs = run_together(model, y0, rows.start, methods, count, self.path, report_steps)
            failures.update({(r.method, count): r.failure for r in runs if r.failure})
            cautions.update({(r.method, count): r.caution for r in runs if r.caution})
            return runs

        def observe(run: Run) -> Tensor:
            # An observable may refuse a state that is not finite.
            return observer(y0[None])[0] * math.nan if run.failure else observer(run.y[None])[0]

        (fine,) = run([self.fine_method], self.fine_count)
        fine_values, fine_y = observe(fine), on_host(fine.y)
        target = fine_values if self.exact is None else self.exact
        weak, distances, seconds = [], [], []
        for count in self.counts:
            for each in run(self.methods, count):
                weak.append(Spread.of(observe(each) - target))
                distances.append(Spread.of((on_host(each.y) - fine_y).square().sum(1)))
                seconds.append(each.seconds)
        return _Findings(
            self._table(weak),
            self._table(distances),
            Spread.of(fine_values.square()),
            Spread.of((fine_y.square() + on_host(y0).square()).sum(1)),
            fine_y.new_tensor(seconds).unflatten(0, (len(self.counts), -1)),
            failures,
            cautions,
        )

    def summarise(self, found: _Findings, forces: dict[str, float], is_noisy: bool) -> Comparison:
        strong, size = found.squared_distance.mean.sqrt(), found.squared_size.mean.sqrt()
        failures = dict(found.failures)
        for row, column in (strong > _RUNAWAY * size).nonzero().tolist():
            failures[self.methods[column], self.counts[row]] = (
                f"diverged: the paths end {strong[row, column]:.2g} away from the fine run's."
            )
        has_failed = torch.tensor(
            [[(method, count) in failures for method in self.methods] for count in self.counts],
            device="cpu",
        )

        def by_method(table: Tensor) -> dict[str, Tensor]:
            table = table.clone()
            table[has_failed] = math.nan
            return dict(zip(self.methods, table.unbind(1), strict=True))

        def by_name(table: Tensor) -> dict[str, dict[str, Tensor]]:
            return {
                method: dict(zip(self.observables, columns.unbind(1), strict=True))
                for method, columns in by_method(table).items()
            }

        t1, counts = self.path.t1, strong.new_tensor(self.counts)
        fine = f"{self.fine_method} at dt={t1 / self.fine_count:.4g}"
        if failure := failures.get((self.fine_method, self.fine_count)):
            warn(f"The fine run, {fine}, {failure} Use smaller `dts`.", StabilityWarning)
            fine += f", which {failure.rstrip('.')}"
        # A single path has no standard error, unless there is no noise at all.
        stderr = found.weak.stderr if is_noisy else found.weak.stderr.nan_to_num(0.0)
        rounding = 4 * torch.finfo(self.y0.dtype).eps * math.sqrt(self.fine_count)
        value_sizes = found.squared_values.mean.sqrt().nan_to_num(0.0).tolist()
        remarks = found.cautions | failures
        return Comparison(
            dts=t1 / counts,
            error=by_name(found.weak.mean),
            stderr=by_name(stderr),
            strong_error=by_method(strong),
            force_evaluations=by_method(
                torch.outer(counts, counts.new_tensor([forces[m] for m in self.methods]))
            ),
            seconds=by_method(found.seconds),
            notes={m: [remarks.get((m, count), "") for count in self.counts] for m in self.methods},
            seed=self.path.seed,
            _heading=(
                f"Errors at t={t1:g} over {len(self.y0)} paths, against "
                f"{fine if self.exact is None else f'the given values (strong: against {fine})'}"
            ),
            _weak_floor={
                name: rounding * x for name, x in zip(self.observables, value_sizes, strict=True)
            },
            _strong_floor=rounding * size.item(),
        )

    def _table(self, spreads: list[Spread]) -> Spread:
        sizes, *columns = zip(*spreads, strict=True)
        shape = (len(self.counts), len(self.methods))
        return Spread(sizes[0], *(torch.stack(x).unflatten(0, shape) for x in columns))


def _as_list(name: str, values: Any, example: str) -> list[Any]:
    is_scalar = isinstance(values, str) or getattr(values, "ndim", 1) == 0
    if is_scalar or not isinstance(values, Iterable):
        raise TypeError(f"`{name}` must be a list, such as {example}, got {values!r}.")
    if not (items := list(values)):
        raise ValueError(f"`{name}` is empty. Give at least one, such as {example}.")
    return items


def _checked_methods(methods: Any) -> list[str]:
    names = _as_list("methods", methods, '["euler", "conformal2"]')
    for name in names:
        check_method("methods", name)
        if names.count(name) > 1:
            raise ValueError(f"`methods` has {name!r} twice. Name each method once.")
    return names


def _step_counts(t1: Any, dts: Any) -> list[int]:
    seen: dict[int, float] = {}
    for dt in _as_list("dts", dts, "[0.1, 0.05]"):
        count = steps_until(t1, dt, ("t1", "dts"))
        if count in seen:
            raise ValueError(
                f"`dts` has {seen[count]:g} and {float(dt):g}, which both cut t1={float(t1):g} "
                f"into {count} steps. Leave one out."
            )
        seen[count] = float(dt)
    return list(seen)


def _checked_reference(reference: Any, observables: Mapping[str, Observable]) -> Tensor:
    if not isinstance(reference, Mapping) or not set(observables) <= set(reference):
        raise ValueError(
            f"`reference` must be a dict with an exact value for each of {list(observables)}, got "
            f"{reference!r}. Leave it out to compare with a finer run."
        )
    values = [finite_number(f"reference[{name!r}]", reference[name]) for name in observables]
    return torch.tensor(values, dtype=torch.float64, device="cpu")
