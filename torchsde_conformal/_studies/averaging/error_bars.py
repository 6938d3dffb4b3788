"""Standard errors of time averages, whose samples are correlated."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# From this many paths on, the scatter of their averages is a good error bar on its own. It needs
# no model of the correlations in time.
MANY_PATHS = 32
_FEWEST_BLOCKS = 8
# Paths disagree if their averages scatter significantly more than this many times the variance
# that their own fluctuations explain. The margin is for the error in that explanation.
_TOLERATED_EXCESS = 3.0
_SIGNIFICANCE = 1e-4


class ErrorBar(NamedTuple):
    stderr: float
    paths_disagree: bool


def error_bar(
    path_means: Tensor, block_means: Tensor, blocks_in_run: float, *, paths_are_alike: bool
) -> ErrorBar:
    """For one observable, from its means by path and by `(block, path)`.

    Paths with coefficients of their own are not alike: that they differ is no error.
    """
    paths = len(path_means)
    if not path_means.isfinite().all():
        return ErrorBar(math.nan, paths_disagree=False)
    within = _block_variance(block_means, centres=block_means.mean(0)) / blocks_in_run
    if paths == 1 or not paths_are_alike:
        return ErrorBar(math.sqrt(within / paths), paths_disagree=False)

    between = path_means.var().item()
    rounding = (2**-40 * path_means.abs().max().item()) ** 2
    disagree = between > rounding and _is_excessive(between, within, paths - 1)
    if paths >= MANY_PATHS or disagree:
        return ErrorBar(math.sqrt(between / paths), disagree)
    # About the common mean, a lasting difference between paths counts as a long correlation.
    pooled = _block_variance(block_means, centres=block_means.mean()) / blocks_in_run
    return ErrorBar(math.sqrt(pooled / paths), disagree)


def _block_variance(block_means: Tensor, centres: Tensor) -> float:
    """The variance of a block mean plus its covariances with all others, from `(block, path)`.

    The sum ends where the covariances sink into their noise, by Geyer's initial positive sequence.
    """
    deviations, blocks, count = block_means - centres, len(block_means), block_means.numel()
    if blocks < _FEWEST_BLOCKS:
        return math.nan

    def covariance(lag: int) -> float:
        return (deviations[lag:] * deviations[: blocks - lag]).sum().item() / count

    total, lags = covariance(0) + 2 * covariance(1), 3
    for lag in range(2, blocks - 1, 2):
        if not (pair := covariance(lag) + covariance(lag + 1)) > 0:
            break
        total, lags = total + 2 * pair, lags + 4
    # Measuring from the sample's own mean lowers every term a little. The floor keeps an
    # oscillation, whose neighbouring blocks cancel, from giving a variance near or below zero.
    return max(total * (1 + min(lags * centres.numel() / count, 1)), covariance(0) / 2)


def _is_excessive(between: float, within: float, freedom: int) -> bool:
    """A chi-squared test."""
    half, found, allowed = torch.tensor(
        [freedom / 2, between, _TOLERATED_EXCESS * within], dtype=torch.float64, device="cpu"
    )
    return bool(torch.special.gammaincc(half, half * found / allowed) < _SIGNIFICANCE)
