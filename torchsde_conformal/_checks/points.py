"""Generic points around the start, which may itself be a minimum or a point of symmetry."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._noise.scatter import scatter

_SPACING = 30


def direction(like: Tensor, seed: int) -> Tensor:
    """Entries of either sign and of size 1/2 to 1, so that every difference of two moves too."""
    numbers = scatter(like, seed)
    return (numbers + numbers.sign()) / 2


def extent_of(q: Tensor) -> float:
    """The size of a typical path's largest coordinate."""
    return q.abs().amax(-1).median().item()


def points_around(q: Tensor) -> Iterator[tuple[Tensor, float]]:
    """Points at growing distances from `q`, since the user's unit of length is unknown."""
    extent = extent_of(q)
    distance, farthest = (
        (max(3e-4 * extent, 1e-15), 10 * max(extent, 1)) if extent else (1e-12, 1e3)
    )
    way = direction(q, seed=0)
    while distance <= min(farthest, torch.finfo(q.dtype).max):
        yield q + distance * way, distance
        distance *= _SPACING


@contextlib.contextmanager
def may_leave_domain() -> Iterator[None]:
    """A function may refuse a point that we made up; that says nothing about the run."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        yield
