"""The derivatives that a run needs, taken along one direction in the way that it takes them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._autograd import pull_back
from .needs import Needs


class Derivative(NamedTuple):
    """A quantity and its slope, as `(batch, terms)`."""

    value: Tensor
    slope: Tensor
    is_summed: bool  # a backward pass gives only the slope of the terms' sum


def jet(
    value: Tensor, point: Tensor, way: Tensor, weights: Tensor, needs: Needs
) -> list[Derivative]:
    """The derivatives of orders 1 to `needs.order` of `value`, computed from `point`."""
    found: list[Derivative] = []
    try:
        for derivative in _derivatives(value, point, way, weights, needs):
            found.append(derivative)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        if "through the graph a second time" in str(error):
            raise needs.graph_freed(len(found) + 1) from error
        raise needs.missing(len(found) + 1, f"autograd says: {error}") from error
    return found


def _derivatives(
    value: Tensor, point: Tensor, way: Tensor, weights: Tensor, needs: Needs
) -> Iterator[Derivative]:
    if needs.is_potential:
        gradient = pull_back(value, point, torch.ones_like(value), needs.order > 1)
        yield Derivative(value.reshape(-1, 1), gradient * way, is_summed=True)
        value = gradient
    for taken in range(1, needs.of_force + 1):
        is_last = taken == needs.of_force and not needs.is_training
        if needs.is_potential:
            slope = pull_back(value, point, way, not is_last)
        else:
            cotangent = torch.zeros_like(value, requires_grad=True)
            slope = pull_back(pull_back(value, point, cotangent, True), cotangent, way, not is_last)
        yield Derivative(value, slope, is_summed=False)
        value = slope
    if needs.is_training:
        slope = pull_back(value, point, weights, False) * way
        yield Derivative(value * weights, slope, is_summed=True)


def couples_paths(value: Tensor, point: Tensor, weights: Tensor) -> bool:
    """Whether one path's `value` depends on another path's `point`."""
    batch = len(point)
    weights = weights.flatten(1)[:, : value.numel() // batch].reshape(value.shape).to(value.dtype)
    for rows in (slice(1), slice(batch // 2, None), slice(1, None, 2)):
        cotangent = torch.zeros_like(weights)
        cotangent[rows] = weights[rows]
        response = pull_back(value, point, cotangent, False).abs()
        response[rows] = 0
        if (response > 0).any():
            return True
    return False
