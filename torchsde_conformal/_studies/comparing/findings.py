"""What the paths of a comparison show, chunk by chunk, and the result that follows."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._warnings import StabilityWarning, warn
from ..observables import Observable, Observer
from ..spread import JointSpread, Spread, on_host
from ..subject import Subject
from .comparison import Comparison
from .shared_path import SharedPath
from .trials import Trial, run_together

# A run has diverged if it ends this many times further out than the fine run begins or ends.
_RUNAWAY = 10


class Findings(NamedTuple):
    """Tensors have the methods along their first axis, and the step sizes along their last."""

    weak: JointSpread
    squared_distance: JointSpread
    squared_values: Spread
    squared_size: Spread
    seconds: Tensor
    failures: dict[tuple[str, int], str]  # by method and step count
    cautions: dict[tuple[str, int], str]

    def merged(self, other: "Findings") -> "Findings":
        return Findings(
            self.weak.merged(other.weak),
            self.squared_distance.merged(other.squared_distance),
            self.squared_values.merged(other.squared_values),
            self.squared_size.merged(other.squared_size),
            self.seconds + other.seconds,
            other.failures | self.failures,
            other.cautions | self.cautions,
        )


def pooled(parts: Iterable[Findings]) -> Findings:
    return functools.reduce(Findings.merged, parts)


@dataclass(frozen=True)
class Study:
    subject: Subject
    observables: Mapping[str, Observable]
    exact: Tensor | None
    methods: list[str]
    counts: list[int]
    fine_method: str
    fine_count: int
    path: SharedPath
    compile: bool

    def measure(self, rows: slice, report_steps: Callable[[int], object]) -> Findings:
        y0, observer = self.subject.y0[rows], Observer(self.subject, self.observables, rows)
        failures, cautions = {}, {}

        def run(methods: list[str], count: int) -> list[Trial]:
            settings = self.path, self.compile, report_steps
            trials = run_together(self.subject, rows, methods, count, *settings)
            failures.update({(x.method, count): x.failure for x in trials if x.failure})
            cautions.update({(x.method, count): x.caution for x in trials if x.caution})
            return trials

        def observe(trial: Trial) -> Tensor:
            # An observable may refuse a state that is not finite.
            return observer.at(y0) * math.nan if trial.failure else observer.at(trial.y)

        (fine,) = run([self.fine_method], self.fine_count)
        fine_values, fine_y = observe(fine), on_host(fine.y)
        target = fine_values if self.exact is None else self.exact
        weak, distances, seconds = [], [], []
        for count in self.counts:
            trials = run(self.methods, count)
            weak.append(torch.stack([observe(x) - target for x in trials], dim=1))
            gaps = [(on_host(x.y) - fine_y).square().sum(1) for x in trials]
            distances.append(torch.stack(gaps, dim=1))
            seconds.append([x.seconds for x in trials])
        return Findings(
            JointSpread.of(torch.stack(weak, dim=-1)),
            JointSpread.of(torch.stack(distances, dim=-1)),
            Spread.of(fine_values.square()),
            Spread.of((fine_y.square() + on_host(y0).square()).sum(1)),
            fine_y.new_tensor(seconds).T,
            failures,
            cautions,
        )

    def summarise(self, found: Findings, forces: dict[str, float]) -> Comparison:
        strong, size = found.squared_distance.mean.sqrt(), found.squared_size.mean.sqrt()
        failures = dict(found.failures)
        for row, column in (strong > _RUNAWAY * size).nonzero().tolist():
            failures[self.methods[row], self.counts[column]] = (
                f"diverged: the paths end {strong[row, column]:.2g} away from the fine run's."
            )
        has_failed = [[(method, n) in failures for n in self.counts] for method in self.methods]
        blanks = torch.where(torch.tensor(has_failed, device="cpu"), math.nan, 0.0)

        def by_method(table: Tensor) -> dict[str, Tensor]:
            return dict(zip(self.methods, table, strict=True))

        def by_name(table: Tensor) -> dict[str, dict[str, Tensor]]:
            rows = by_method(table).items()
            return {method: dict(zip(self.observables, x, strict=True)) for method, x in rows}

        t1, counts, y0 = self.path.t1, strong.new_tensor(self.counts), self.subject.y0
        fine = f"{self.fine_method} at dt={t1 / self.fine_count:.4g}"
        if failure := failures.get((self.fine_method, self.fine_count)):
            warn(f"The fine run, {fine}, {failure} Use smaller `dts`.", StabilityWarning)
            fine += f", which {failure.rstrip('.')}"
        weak_covariance = found.weak.covariance
        strong_covariance = found.squared_distance.covariance / (
            4 * strong[..., None] * strong[:, None]
        )
        if not self._is_noisy():  # then even a single path has a standard error
            weak_covariance = weak_covariance.nan_to_num(0.0)
            strong_covariance = strong_covariance.nan_to_num(0.0)
        rounding = 4 * torch.finfo(y0.dtype).eps * math.sqrt(self.fine_count)
        value_sizes = found.squared_values.mean.sqrt().nan_to_num(0.0).tolist()
        remarks, per_step = found.cautions | failures, [forces[m] for m in self.methods]
        return Comparison(
            dts=t1 / counts,
            error=by_name(found.weak.mean + blanks[:, None]),
            stderr=by_name(weak_covariance.diagonal(dim1=-2, dim2=-1).sqrt() + blanks[:, None]),
            strong_error=by_method(strong + blanks),
            force_evaluations=by_method(torch.outer(counts.new_tensor(per_step), counts) + blanks),
            seconds=by_method(found.seconds + blanks),
            notes={m: [remarks.get((m, count), "") for count in self.counts] for m in self.methods},
            seed=self.path.seed,
            _heading=(
                f"Errors at t={t1:g} over {len(y0)} paths, against "
                f"{fine if self.exact is None else f'the given values (strong: against {fine})'}"
            ),
            _weak_floor={
                name: rounding * x for name, x in zip(self.observables, value_sizes, strict=True)
            },
            _strong_floor=rounding * size.item(),
            _weak_covariance=by_name(weak_covariance),
            _strong_covariance=by_method(strong_covariance),
        )

    def _is_noisy(self) -> bool:
        coefficients = self.subject.model.coefficients
        return bool(coefficients.schedules or coefficients.at(0.0).sigma.scale.any())
