"""Standard errors of time averages, whose samples are correlated.

Over a long run, a path's projection on a slow cosine has the same variance as its average, whether
the correlations decay or oscillate, and the projections are independent. So their mean square
estimates that variance with known degrees of freedom: the equal-weighted cosine estimator of
Lazarus, Lewis, Stock and Watson. The scatter of the paths' averages joins it as cosine zero.
"""

import math
from typing import NamedTuple

import numpy as np

from .statistics import NORMAL_95, chi_squared_tail, student_quantile

# From this many paths on, the scatter of their averages is a good error bar on its own.
_MANY_PATHS = 32
_FEWEST_BLOCKS = 8
# Faster cosines would add bias, and little precision.
_AMPLE_FREEDOM, _SAMPLES_PER_COSINE, _SHARE_OF_FLAT_BAND = 200, 8, 1 / 3
_KOLMOGOROV_LIMIT = 1.3
# Intervals cover too rarely below these. See `python -m benchmarks.coverage`.
_FEWEST_SAMPLES, _FEWEST_SAMPLES_A_PATH, _FEWEST_RELAXATIONS, _LEAST_FREEDOM = 200, 8, 100, 5
_LARGEST_SKEWNESS, _WIDENING_BY_SKEWNESS, _WIDENING_BY_FEW_SAMPLES = 0.5, 1.3, 0.9
# Paths disagree if their averages scatter significantly more than this many times the variance
# that their own fluctuations explain. The margin is for the error in that explanation.
_TOLERATED_EXCESS = 3.0
_SIGNIFICANCE = 1e-4
# Fewer paths need no test for a drift, which widens their error bar by more than its bias.
_FEWEST_PATHS_FOR_DRIFT = 8


class Series(NamedTuple):
    """What a run has kept of one observable, on independent paths."""

    means: np.ndarray  # (paths,)
    blocks: np.ndarray  # (blocks, paths): the means over equal stretches of time
    length: float  # of the run in blocks, with the unfinished one
    variance: float  # of a single sample
    are_alike: bool  # if not, the paths have coefficients of their own and are meant to differ
    relaxations: float  # the run's duration times the friction


class ErrorBar(NamedTuple):
    """`stderr` includes the widening that makes `mean ± 1.96 stderr` a 95% interval."""

    stderr: float
    is_too_short: bool = False
    paths_disagree: bool = False
    drifts: bool = False


def error_bar(series: Series) -> ErrorBar:
    if not np.isfinite(series.means).all():
        return ErrorBar(math.nan)
    paths, scale = len(series.means), np.abs(series.means).max()
    is_crowd = series.are_alike and paths >= _MANY_PATHS
    if len(series.blocks) < _FEWEST_BLOCKS:
        if is_crowd:
            return _widened(series, series.means.var(ddof=1), paths - 1, cosines=0)
        return ErrorBar(math.nan, is_too_short=True)

    power, weight = _cosine_power(series)
    cosines = _usable_cosines(power, weight, series.variance)
    if paths == 1 or not series.are_alike:
        cosines = max(cosines, 1)
        bar = _from_time_alone(series, power[:cosines].mean(), cosines, weight)
    else:
        between = series.means.var(ddof=1)
        within = max(power[: max(cosines, 1)].mean(), power[:4].mean())
        if between > (2**-40 * scale) ** 2 and _is_excessive(between, within, paths - 1):
            return ErrorBar(math.sqrt(between / paths), paths_disagree=True)
        cosines = 0 if is_crowd else cosines
        freedom = paths - 1 + paths * cosines
        pooled = ((paths - 1) * between + paths * power[:cosines].sum()) / freedom
        bar = _widened(series, pooled, freedom, cosines)

    if not is_crowd and series.variance > 0:
        # A run that happens to miss the tail has a low mean and a low variance at once.
        widening = 1 + _WIDENING_BY_FEW_SAMPLES * min(bar.stderr / math.sqrt(series.variance), 0.25)
        bar = bar._replace(stderr=widening * bar.stderr)
    has_few_samples = series.variance < _FEWEST_SAMPLES * bar.stderr**2
    has_not_relaxed = paths * series.relaxations < _FEWEST_RELAXATIONS
    is_too_short = bar.is_too_short or (not is_crowd and (has_few_samples or has_not_relaxed))
    return bar._replace(is_too_short=is_too_short, drifts=_drifts(series.blocks))


def _cosine_power(series: Series) -> tuple[np.ndarray, float]:
    """The mean squared projection on cosines 1, 2, ..., and how many paths that rests on."""
    count, paths = series.blocks.shape
    phases = np.outer(np.arange(1, count), np.arange(count) + 0.5) * (np.pi / count)
    projections = np.cos(phases) @ (series.blocks - series.blocks[0])
    power = projections**2 * (2 / (count * series.length))
    shares = power.sum(0)
    if series.are_alike or not shares.any():
        return power.mean(1), paths
    return power.mean(1), 1 / ((shares / shares.sum()) ** 2).sum()


def _usable_cosines(power: np.ndarray, paths: float, variance: float) -> int:
    """How many are slow beside the correlation time, and lie well below any peak."""
    totals, band = power.cumsum(), len(power)
    # Bartlett's test: where a spectrum is flat, its running sum is a straight line.
    while band > 2 and totals[band - 1] > 0:
        bend = np.abs(totals[:band] / totals[band - 1] - np.arange(1, band + 1) / band).max()
        if bend * math.sqrt(band * paths / 2) < _KOLMOGOROV_LIMIT:
            break
        band = band * 4 // 5
    slow = int((_SAMPLES_PER_COSINE * totals <= variance).sum())
    return min(int(band * _SHARE_OF_FLAT_BAND), slow, math.ceil(_AMPLE_FREEDOM / paths))


def _from_time_alone(series: Series, power: float, cosines: int, paths: float) -> ErrorBar:
    samples = series.variance / power if power else math.inf
    # The run's ends, which lack neighbours, lower a cosine's variance twice as much as the mean's.
    bar = _widened(series, power * (1 + 0.5 / max(samples, 1)), cosines * paths, cosines)
    is_brief = min(samples, series.relaxations) < _FEWEST_SAMPLES_A_PATH
    return bar._replace(is_too_short=bar.is_too_short or is_brief)


def _widened(series: Series, variance: float, freedom: float, cosines: int) -> ErrorBar:
    """From the variance of one path's average. An uncertain or a skewed one needs more room."""
    skewness = _skewness_of_mean(series, cosines)
    widening = student_quantile(freedom) / NORMAL_95 * (1 + _WIDENING_BY_SKEWNESS * skewness**2)
    return ErrorBar(
        widening * math.sqrt(variance / len(series.means)),
        is_too_short=freedom < _LEAST_FREEDOM or abs(skewness) > _LARGEST_SKEWNESS,
    )


def _skewness_of_mean(series: Series, cosines: int) -> float:
    """From stretches that are as long as the cosines take to be independent."""
    stretches = series.means[None]
    if cosines:
        width = len(series.blocks) // (cosines + 1 if series.are_alike else 4)
        whole = series.blocks[: len(series.blocks) // width * width]
        stretches = whole.reshape(-1, width, len(series.means)).mean(1)
    deviations = stretches - stretches.mean(None if series.are_alike else 0)
    size = np.linalg.norm(deviations)
    return float(((deviations / size) ** 3).sum()) if size else 0.0


def _is_excessive(between: float, within: float, freedom: int) -> bool:
    allowed = _TOLERATED_EXCESS * within
    return not allowed or chi_squared_tail(freedom, freedom * between / allowed) < _SIGNIFICANCE


def _drifts(blocks: np.ndarray) -> bool:
    """Whether the paths agree that the start of the run differs from the rest."""
    count, paths = blocks.shape
    if paths < _FEWEST_PATHS_FOR_DRIFT:
        return False
    limit = student_quantile(paths - 1, 1 - 4 * _SIGNIFICANCE) / math.sqrt(paths)
    rounding = 2**-20 * np.abs(blocks).max()
    gaps = (blocks[:n].mean(0) - blocks[n:].mean(0) for n in (max(count // 16, 1), count // 4))
    return any(abs(gap.mean()) > limit * gap.std(ddof=1) + rounding for gap in gaps)
