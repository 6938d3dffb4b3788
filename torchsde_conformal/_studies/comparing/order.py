"""Fitting an order of convergence."""

import math
from typing import NamedTuple

from torch import Tensor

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
