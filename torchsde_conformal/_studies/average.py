"""The result of `ergodic_average`, with remarks on what makes it doubtful."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._warnings import warn
from .display import aligned, axes_grid, chosen_names
from .error_bars import ErrorBar, Series, error_bar
from .observables import Observable, is_coupled
from .problem import Problem
from .sums import Progress, Sampling

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class ErgodicAverage:
    """Averages over time and paths. Each dict is keyed by the observables' names.

    Attributes:
        mean: The average.
        stderr: Its standard error, such that `mean ± 1.96 stderr` is a 95% interval. It allows
            for autocorrelation, but not for the step's bias.
        effective_sample_size: How many independent samples would give that standard error.
        path_means: Each path's own time average, `(batch,)`.
        times: Up to 1024 times, of which the last is the end of the run.
        running_mean: The average up to each of `times`.
        state: The final states, `(batch, 2d)`.
        seed: The seed of the noise.
    """

    mean: dict[str, float]
    stderr: dict[str, float]
    effective_sample_size: dict[str, float]
    path_means: dict[str, Tensor]
    times: Tensor
    running_mean: dict[str, Tensor]
    state: Tensor
    seed: int
    _heading: str
    _remarks: list[str]

    def plot(self, observable: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the running average, with the final 95% interval as a band.

        Args:
            observable: Which to show. The default is all of them, or the first on a given `ax`.
            ax: Where to draw. The default is a new figure.
        """
        names = chosen_names(observable, list(self.mean), ax)
        figure, grid = axes_grid(ax, len(names), 1)
        for name, (axes,) in zip(names, grid, strict=True):
            (line,) = axes.plot(self.times, self.running_mean[name], label=name)
            mean, margin = self.mean[name], 1.96 * self.stderr[name]
            if math.isfinite(margin):
                axes.axhspan(mean - margin, mean + margin, color=line.get_color(), alpha=0.2, lw=0)
            axes.set(xlabel="time", ylabel=f"running mean of {name}")
        return figure

    def __repr__(self) -> str:
        rows = [["observable", "mean", "stderr", "effective samples"]]
        for name, mean in self.mean.items():
            stderr, samples = self.stderr[name], self.effective_sample_size[name]
            is_precise = 0 < stderr < 1e-4 * abs(mean) < math.inf
            digits = min(2 + math.ceil(math.log10(abs(mean) / stderr)), 17) if is_precise else 6
            rows.append([name, f"{mean:.{digits}g}", f"{stderr:.2g}", f"{samples:.0f}"])
        return "\n".join([self._heading, *aligned(rows), *self._remarks])


class Ensemble(NamedTuple):
    """What the model says about its paths, which their samples cannot."""

    are_alike: bool
    are_coupled: bool
    is_driven: bool
    friction: float  # the largest rate

    @staticmethod
    def of(problem: Problem, observables: Mapping[str, Observable]) -> "Ensemble":
        model = problem.model
        scale, matrix = model.coefficients.at(problem.t1).friction
        rates = scale if matrix is None else scale * matrix.diagonal(dim1=-2, dim2=-1)
        reads_time = not model.is_plain and model.field.is_driven
        return Ensemble(
            are_alike=not problem.differs_by_path,
            are_coupled=is_coupled(problem, observables),
            is_driven=reads_time or bool(model.coefficients.schedules),
            friction=max(float(rates.max()), 0.0),
        )


def summarise(
    progress: Progress,
    names: list[str],
    sampling: Sampling,
    ensemble: Ensemble,
    *,
    method: str,
    seed: int,
) -> ErgodicAverage:
    (samples, path_means, squares), (sums, width) = progress.spread, progress.blocks
    paths, duration = len(path_means), samples * sampling.interval
    if not samples:  # a path was lost during the burn-in
        path_means = torch.full_like(path_means, math.nan)
    mean = path_means.mean(0)
    variance = squares.mean(0) / samples + path_means.var(0, correction=0) * ensemble.are_alike

    def bar_of(column: int) -> ErrorBar:
        means, blocks = path_means[:, column], sums[: samples // width, :, column] / width
        spread = variance[column].item()
        if ensemble.are_coupled:  # then all the paths together are one system
            means, blocks = means.mean(0, keepdim=True), blocks.mean(1, keepdim=True)
            spread = min(spread, width * blocks.var().item()) if len(blocks) > 1 else spread
        relaxations = ensemble.friction * duration or math.inf
        return error_bar(
            Series(
                means.numpy(),
                blocks.numpy(),
                samples / width,
                spread,
                ensemble.are_alike,
                relaxations,
            )
        )

    bars = {name: bar_of(column) for column, name in enumerate(names)}
    stderr = mean.new_tensor([bar.stderr for bar in bars.values()])
    points = math.ceil(samples / progress.curve.width)
    counts = (progress.curve.width * torch.arange(1, points + 1).to(mean)).clamp_max(samples)
    curves = progress.curve.sums[:points].cumsum(0) / (paths * counts[:, None])

    def by_name(values: Tensor) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    alarms = _alarms(bars, by_name(mean), has_lost_paths=not progress.y.isfinite().all())
    for alarm in alarms:
        warn(alarm)
    h = sampling.h
    return ErgodicAverage(
        mean=by_name(mean),
        stderr=by_name(stderr),
        effective_sample_size=by_name(variance / stderr**2),
        path_means=dict(zip(names, path_means.T, strict=True)),
        times=h * (sampling.burnt + sampling.every * counts),
        running_mean=dict(zip(names, curves.T, strict=True)),
        state=progress.y,
        seed=seed,
        _heading=(
            f"Averages from t={h * sampling.burnt:g} to t={h * progress.step:g} over {paths} "
            f"path{'s' * (paths > 1)}, by {method} with dt={h:g}"
        ),
        _remarks=alarms + _doubts(bars, ensemble),
    )


def _alarms(bars: dict[str, ErrorBar], means: dict[str, float], has_lost_paths: bool) -> list[str]:
    alarms = []
    if stuck := [name for name, bar in bars.items() if bar.paths_disagree]:
        alarms.append(
            f"The paths disagree on {stuck} far more than their fluctuations explain: the run is "
            "too short for them to mix, as when they are stuck in different wells. The mean then "
            "depends on where they started. Look at `path_means`, and run longer."
        )
    lost = [name for name, mean in means.items() if not math.isfinite(mean)]
    if lost and not has_lost_paths:
        alarms.append(f"The observables {lost} were not finite somewhere along the paths.")
    return alarms


def _doubts(bars: dict[str, ErrorBar], ensemble: Ensemble) -> list[str]:
    doubts = []
    if short := [name for name, bar in bars.items() if bar.is_too_short]:
        doubts.append(
            f"The run is too short for {short}: with so few effective samples the standard error "
            "is itself uncertain, and tends to be too small. Run longer."
        )
    drifting = [name for name, bar in bars.items() if bar.drifts]
    if drifting and not ensemble.is_driven:
        doubts.append(
            f"The burn-in is too short for {drifting}: the first samples still remember the "
            "start, a bias that the standard error leaves out. Raise `burn_in`."
        )
    return doubts
