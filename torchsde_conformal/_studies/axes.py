"""Finding axes to draw on. Only this imports matplotlib, and only when asked."""

from typing import Any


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
