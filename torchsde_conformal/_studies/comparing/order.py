"""Fitting an order of convergence."""

import math

from torch import Tensor

# An order describes small steps, so larger ones should not outvote them.
_MOST_POINTS = 4


def fit_order(dts: Tensor, errors: Tensor, is_resolved: Tensor) -> float:
    """The slope of log |error| against log dt, or NaN if fewer than two errors can be used.

    An error that changes sign follows no power law, so the fit stops short of that.
    """
    finest_first = dts[is_resolved].argsort()
    dts, errors = dts[is_resolved][finest_first], errors[is_resolved][finest_first]
    usable = min(int((errors.sign() == errors[:1].sign()).cumprod(0).sum()), _MOST_POINTS)
    if usable < 2:
        return math.nan
    x, y = dts[:usable].log(), errors[:usable].abs().log()
    x = x - x.mean()
    return float(x @ y / (x @ x))
