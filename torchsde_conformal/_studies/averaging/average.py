"""The result of `ergodic_average`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from ..axes import axes_grid, chosen_names
from ..table import aligned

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
