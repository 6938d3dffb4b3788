"""The result of `compare`, and its fitted orders of convergence."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .display import aligned, axes_grid, chosen_names, eager_mark, entry_names, write_csv

# An order describes small steps, so larger ones should not outvote them.
_MOST_POINTS = 4
# Neighbouring slopes have settled if they agree to this, beyond what their noise explains.
_SETTLED_WITHIN, _STANDARD_ERRORS = 0.25, 2


class Fit(NamedTuple):
    order: float = math.nan
    stderr: float = math.nan
    slopes: tuple[float, ...] = ()  # between neighbouring steps, the largest first
    is_settled: bool = True


def fit_order(dts: Tensor, errors: Tensor, covariance: Tensor, is_resolved: Tensor) -> Fit:
    """The slope of log |error| against log dt, or NaN if fewer than two errors can be used.

    An error that changes sign follows no power law, so the fit stops short of that. The standard
    error joins the sampling noise, from the errors' `covariance`, and the scatter about the line.
    """
    resolved = is_resolved.nonzero()[:, 0]
    finest_first = resolved[dts[resolved].argsort()]
    signs = errors[finest_first].sign()
    of_one_sign = int((signs == signs[:1]).cumprod(0).sum())
    if of_one_sign < 2:
        return Fit()
    used = finest_first[: min(of_one_sign, _MOST_POINTS)].flip(0)
    x, y = dts[used].log(), errors[used].abs().log()
    x, y = x - x.mean(), y - y.mean()
    noise = covariance[used][:, used] / errors[used] / errors[used, None]

    def variances(weights: Tensor) -> Tensor:
        """Of the sums of `y` with each row of `weights`."""
        return ((weights @ noise) * weights).sum(-1).clamp_min(0)

    order = x @ y / (x @ x)
    scatter = (y - order * x).square().sum() / max(len(x) - 2, 1) / (x @ x)
    to_slopes = x.new_ones(len(x)).diag().diff(dim=0) / x.diff()[:, None]
    slopes, to_changes = to_slopes @ y, (to_slopes[:, None] - to_slopes).flatten(0, 1)
    allowed = _SETTLED_WITHIN + _STANDARD_ERRORS * variances(to_changes).sqrt()
    turns_round = len(used) < min(len(signs), 3)
    return Fit(
        order.item(),
        (variances(x / (x @ x)) + scatter).sqrt().item(),
        tuple(slopes.tolist()),
        is_settled=not (turns_round or ((to_changes @ y).abs() > allowed).any()),
    )


if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STANDARD_ERRORS_TO_COUNT = 3
_CSV_COLUMNS = (
    "method", "observable", "dt", "error", "stderr", "order", "strong_error", "strong_order",
    "force_evaluations", "seconds", "note", "order_stderr", "strong_order_stderr",
)  # fmt: skip


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Errors and costs of several methods. Tensors run along `dts`, with NaN where a run failed.

    For an array or a histogram, errors are `(len(dts), *shape)`, and orders have its shape.

    Attributes:
        dts: The steps that were taken, in the order given.
        error: `[method][observable]`, the weak error: estimate minus reference.
        stderr: `[method][observable]`, the standard error of `error`.
        strong_error: `[method]`, the root mean square distance from the fine run's final state.
        force_evaluations: `[method]`, the steps times the calls of the potential or force in each.
        seconds: `[method]`, the time for all paths, without making the noise.
        notes: `[method]`, for each step size why it failed or what it was warned of, or `""`.
        seed: The seed of the noise.
    """

    dts: Tensor
    error: dict[str, dict[str, Tensor]]
    stderr: dict[str, dict[str, Tensor]]
    strong_error: dict[str, Tensor]
    force_evaluations: dict[str, Tensor]
    seconds: dict[str, Tensor]
    notes: dict[str, list[str]]
    seed: int
    _heading: str
    # Errors below these may be rounding alone.
    _weak_floor: dict[str, Any]
    _strong_floor: float
    # Between the errors at different steps, which share their paths.
    _weak_covariance: dict[str, dict[str, Tensor]]
    _strong_covariance: dict[str, Tensor]
    _eager: tuple[str, ...] = ()  # the methods that were to be compiled, and were not
    _remarks: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release stored no covariances, so its orders have no standard error.
        unknown = state["dts"].diag() * math.nan
        weak = {method: dict.fromkeys(errors, unknown) for method, errors in state["error"].items()}
        vars(self).update(_weak_covariance=weak, _strong_covariance=dict.fromkeys(weak, unknown))
        vars(self).update(state)

    @property
    def order(self) -> dict[str, dict[str, Any]]:
        """`[method][observable]`, the weak order. NaN unless two errors stand above their noise."""
        return self._fitted("order")

    @property
    def order_stderr(self) -> dict[str, dict[str, Any]]:
        """`[method][observable]`, the standard error of `order`."""
        return self._fitted("stderr")

    @property
    def strong_order(self) -> dict[str, float]:
        """`[method]`, the order fitted to `strong_error`."""
        return {method: fit.order for method, fit in self._strong_fits.items()}

    @property
    def strong_order_stderr(self) -> dict[str, float]:
        """`[method]`, the standard error of `strong_order`."""
        return {method: fit.stderr for method, fit in self._strong_fits.items()}

    def plot(
        self, observable: str | None = None, *, against: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the size of the weak error. A hollow triangle bounds an error that is lost in noise.

        Of an array, each method's entry with the largest errors is shown.

        Args:
            observable: Which to show. The default is all of them, or the first on a given `ax`.
            against: `"dt"` or `"seconds"`. The default is both, or `"dt"` on a given `ax`.
            ax: Where to draw. The default is a new figure.
        """
        if against not in (None, "dt", "seconds"):
            raise ValueError(f'`against` must be "dt", "seconds" or None, got {against!r}.')
        names = chosen_names(observable, list(self._weak_floor), ax)
        abscissas = [against or "dt"] if against or ax is not None else ["dt", "seconds"]
        figure, grid = axes_grid(ax, len(names), len(abscissas))
        for name, row in zip(names, grid, strict=True):
            for abscissa, axes in zip(abscissas, row, strict=True):
                self._draw(axes, name, abscissa)
            _add_legend(row[-1], is_beside=ax is None)
        return figure

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each method, observable or entry of an array, and step size.

        Text that a spreadsheet would run as a formula gets an apostrophe in front.
        """
        rows: list[tuple[str | float, ...]] = [_CSV_COLUMNS]
        for method, errors in self.error.items():
            strong_fit = self._strong_fits[method]
            for curve in (x for name in errors for x in self._curves(method, name)):
                fit = curve.fit
                rows += [
                    (
                        *(method, curve.name, dt, curve.error[k].item(), curve.stderr[k].item()),
                        *(fit.order, self.strong_error[method][k].item(), strong_fit.order),
                        *(x[method][k].item() for x in (self.force_evaluations, self.seconds)),
                        *(self.notes[method][k], fit.stderr, strong_fit.stderr),
                    )
                    for k, dt in enumerate(self.dts.tolist())
                ]
        write_csv(path, rows)

    def __repr__(self) -> str:
        rows = [["method", "dt", *self._weak_floor, "strong", "forces", "seconds"]]
        footnotes = list(self._remarks)
        for method in self.error:
            label, curves = self._label(method), [self._worst(method, x) for x in self._weak_floor]
            for index, dt in enumerate(self.dts.tolist()):
                rows.append([label, f"{dt:.4g}", *self._cells(method, curves, index)])
                if note := self.notes[method][index]:
                    footnotes.append(f"{method} at dt={dt:.4g}: {note}")
            fits = [
                *((x.name, x.fit) for x in curves),
                ("the strong error", self._strong_fits[method]),
            ]
            rows.append([label, "order", *(_printed(fit) for _, fit in fits), "", ""])
            footnotes += [_unsettled(method, name, x) for name, x in fits if not x.is_settled]
            if shown := [x.name for x in curves if x.name not in self._weak_floor]:
                footnotes.append(f"{method} shows the entries with its largest errors: {shown}.")
        if self._eager:
            footnotes.append("(eager): it could not be compiled, so its time is not comparable.")
        if any(row[1] == "order" and "no fit" in row for row in rows[1:]):
            footnotes.insert(0, "no fit: fewer than two errors of one sign stand above the noise.")
        if any(cell.startswith("~") for row in rows[1:] for cell in row):
            footnotes.insert(0, "~ lost in sampling noise or rounding, and left out of the fit.")
        return "\n".join([self._heading, *aligned(rows), *footnotes])

    def _curves(self, method: str, name: str) -> list["_ErrorCurve"]:
        """One for each entry of the observable."""
        error, count = self.error[method][name], len(self.dts)
        columns = [x.reshape(count, -1).T for x in (error, self.stderr[method][name])]
        covariances = self._weak_covariance[method][name].reshape(count, count, -1).movedim(-1, 0)
        floors = torch.as_tensor(self._weak_floor[name], dtype=error.dtype).flatten().tolist()
        parts = zip(entry_names(name, error.shape[1:]), *columns, covariances, floors, strict=True)
        return [_ErrorCurve(self.dts, *part) for part in parts]

    def _worst(self, method: str, name: str) -> "_ErrorCurve":
        return max(self._curves(method, name), key=lambda x: x.error.abs().nansum().item())

    def _fitted(self, field: str) -> dict[str, dict[str, Any]]:
        def fitted(method: str, name: str, error: Tensor) -> Any:
            values = [getattr(x.fit, field) for x in self._curves(method, name)]
            return error.new_tensor(values).view(error.shape[1:]) if error.ndim > 1 else values[0]

        return {m: {k: fitted(m, k, x) for k, x in each.items()} for m, each in self.error.items()}

    def _label(self, method: str) -> str:
        return method + eager_mark(method in self._eager)

    @cached_property
    def _strong_fits(self) -> dict[str, Fit]:
        return {
            m: fit_order(self.dts, error, self._strong_covariance[m], error > self._strong_floor)
            for m, error in self.strong_error.items()
        }

    def _cells(self, method: str, curves: list["_ErrorCurve"], index: int) -> list[str]:
        if self.seconds[method][index].isnan():
            verdict = self.notes[method][index].partition(":")[0]
            return [verdict] * len(self._weak_floor) + ["-"] * 3
        cells = []
        for x in curves:
            mark = "" if x.is_resolved[index] or x.error[index].isnan() else "~"
            cells.append(f"{mark}{x.error[index]:+.2e} ± {x.stderr[index]:.1e}")
        return [
            *cells,
            f"{self.strong_error[method][index]:.2e}",
            f"{self.force_evaluations[method][index]:.0f}",
            f"{self.seconds[method][index]:.3f}",
        ]

    def _draw(self, ax: "Axes", name: str, against: str) -> None:
        has_bounds = False
        for method in self.error:
            x = self.dts if against == "dt" else self.seconds[method]
            curve = self._worst(method, name)
            size, stderr, is_resolved = curve.error.abs(), curve.stderr, curve.is_resolved
            clear = self.dts.argsort()[is_resolved[self.dts.argsort()]]
            entry = f", {curve.name}" * (curve.name != name)
            label = f"{self._label(method)}{entry}, {_printed(curve.fit, prefix='order ')}"
            colour = ax.plot(x[clear], size[clear], "o-", markersize=4, label=label)[0].get_color()
            ax.vlines(x[clear], (size - stderr)[clear], (size + stderr)[clear], colors=colour)
            bound = (size + 2 * stderr.nan_to_num(0.0)).clamp_min(curve.floor)
            ax.plot(x[~is_resolved], bound[~is_resolved], "v", color=colour, fillstyle="none")
            has_bounds |= bool(bound[~is_resolved].isfinite().any())
        if has_bounds:
            ax.plot([], [], "v", color="grey", fillstyle="none", label="lost in noise: upper bound")
        if any(x.isfinite().any() for x in (errors[name] for errors in self.error.values())):
            ax.set_xscale("log", base=2 if against == "dt" else 10)
            ax.set_yscale("log")
            ax.tick_params("x", which="minor", labelsize="x-small", labelrotation=45)
        ax.set(xlabel=against, ylabel=f"|weak error| of {name}")
        ax.grid(alpha=0.3)


class _ErrorCurve(NamedTuple):
    """One method's errors in one number, along the steps."""

    dts: Tensor
    name: str
    error: Tensor
    stderr: Tensor
    covariance: Tensor
    floor: float

    @property
    def is_resolved(self) -> Tensor:
        return self.error.abs() > _STANDARD_ERRORS_TO_COUNT * self.stderr + self.floor

    @property
    def fit(self) -> Fit:
        return fit_order(self.dts, self.error, self.covariance, self.is_resolved)


def _add_legend(ax: "Axes", *, is_beside: bool) -> None:
    """Beside the axes; or, where the layout is the caller's, in room made above the data."""
    if is_beside:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0)
        width, height = ax.figure.figure.get_size_inches()
        ax.figure.figure.set_size_inches(max(width, 4.8 * ax.get_gridspec().ncols + 2.6), height)  # type: ignore[union-attr]
        return
    legend = ax.legend(fontsize="x-small", loc="upper left")
    share = min(legend.get_window_extent().height / ax.get_window_extent().height + 0.06, 0.85)
    ax.autoscale_view()
    ax.set_ylim(top=(ax.transAxes + ax.transData.inverted()).transform((0, 1 / (1 - share)))[1])


def _printed(fit: Fit, prefix: str = "") -> str:
    if math.isnan(fit.order):
        return "no fit"
    return f"{prefix}{fit.order:.2f} ± {fit.stderr:.2f}{'?' * (not fit.is_settled)}"


def _unsettled(method: str, name: str, fit: Fit) -> str:
    slopes = ", ".join(f"{slope:.2f}" for slope in fit.slopes)
    found = f"they are {slopes}" if len(fit.slopes) > 1 else "the error changes sign"
    return f"? The slopes of {method} for {name} have not settled: {found}. Use smaller `dts`."
