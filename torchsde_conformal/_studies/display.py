"""Tables, CSV files and axes for the results. Only this imports matplotlib, and only to plot."""

import csv
import os
from collections.abc import Iterable, Sequence
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column flush left, and the others flush right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in rows
    ]


def write_csv(path: str | os.PathLike[str], rows: Iterable[Sequence[str | float]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([_inert(cell) for cell in row] for row in rows)


def _inert(cell: str | float) -> str | float:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def axes_grid(ax: Any, rows: int, columns: int) -> tuple[Any, list[list[Any]]]:
    """A new figure and its grid of axes; or, given `ax`, its figure and a grid of only that."""
    if ax is not None:
        return ax.figure.figure, [[ax]]  # the second `figure` leads out of a subfigure
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib. Install it with: pip install "torchsde-conformal[plot]"'
        ) from error
    size = (4.8 * columns, 3.4 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    return figure, grid.tolist()


def chosen_names(observable: str | None, names: list[str], ax: Any) -> list[str]:
    """The observables to draw: the one that was named, the first on a given `ax`, or all."""
    if observable is None:
        return names if ax is None else names[:1]
    if observable not in names:
        raise ValueError(f"`observable` must be one of {names}, got {observable!r}.")
    return [observable]
