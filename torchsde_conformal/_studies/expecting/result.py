"""The result of `expectation`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..axes import axes_grid, chosen_names
from ..table import aligned
from .bounds import Measured
from .ladder import Estimate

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
