"""The result of `ergodic_average`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._warnings import warn
from ..axes import axes_grid, chosen_names
from ..table import aligned
from .error_bars import MANY_PATHS, error_bar
from .progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_EFFECTIVE_SAMPLES = 50


@dataclass(frozen=True, repr=False, eq=False)
class ErgodicAverage:
    """Averages over time and paths. Each dict is keyed by the observables' names.

    Attributes:
        mean: The average.
        stderr: Its standard error, which allows for autocorrelation but not for the step's bias.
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


def summarise(
    progress: Progress, names: list[str], *, method: str, h: float, seed: int, paths_are_alike: bool
) -> ErgodicAverage:
    """Turn the sums over all paths into a result, and warn of what makes it doubtful."""
    (samples, path_means, squares), (sums, width) = progress.spread, progress.blocks
    paths, burnt = len(path_means), progress.step - samples
    if not samples:  # a path was lost during the burn-in
        path_means = torch.full_like(path_means, math.nan)
    mean = path_means.mean(0)
    variance = squares.mean(0) / samples + path_means.var(0, correction=0) * paths_are_alike
    bars = [
        error_bar(means, blocks / width, samples / width, paths_are_alike=paths_are_alike)
        for means, blocks in zip(path_means.T, sums[: samples // width].unbind(2), strict=True)
    ]
    stderr = mean.new_tensor([bar.stderr for bar in bars])
    effective = variance / stderr**2

    points = math.ceil(samples / progress.curve.width)
    counts = (progress.curve.width * torch.arange(1, points + 1).to(mean)).clamp_max(samples)
    curves = progress.curve.sums[:points].cumsum(0) / (paths * counts[:, None])

    remarks = []
    if stuck := [name for name, bar in zip(names, bars, strict=True) if bar.paths_disagree]:
        remarks.append(
            f"The paths disagree on {stuck} far more than their fluctuations explain, as if they "
            "were stuck in different wells. The mean then depends on where they started. Look at "
            "`path_means`, and run longer."
        )
    if progress.y.isfinite().all() and not mean.isfinite().all():
        lost = [name for name, x in zip(names, mean, strict=True) if not x.isfinite()]
        remarks.append(f"The observables {lost} were not finite somewhere along the paths.")
    for remark in remarks:
        warn(remark)
    is_short = (effective < _FEWEST_EFFECTIVE_SAMPLES) | (stderr.isnan() & mean.isfinite())
    if (paths < MANY_PATHS or not paths_are_alike) and is_short.any():
        remarks.append(
            f"With under {_FEWEST_EFFECTIVE_SAMPLES} effective samples the standard error is "
            "itself uncertain, and tends to be too small. Run longer, or use more paths."
        )

    def by_name(values: Tensor) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    return ErgodicAverage(
        mean=by_name(mean),
        stderr=by_name(stderr),
        effective_sample_size=by_name(effective),
        path_means=dict(zip(names, path_means.T, strict=True)),
        times=h * (burnt + counts),
        running_mean=dict(zip(names, curves.T, strict=True)),
        state=progress.y,
        seed=seed,
        _heading=(
            f"Averages from t={h * burnt:g} to t={h * progress.step:g} over {paths} "
            f"path{'s' * (paths > 1)}, by {method} with dt={h:g}"
        ),
        _remarks=remarks,
    )
