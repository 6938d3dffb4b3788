"""Generic states near the start, and comparing what the model gives there."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model.probing import direction, may_leave_domain
from .dynamics import Dynamics

# In roundings: what two ways to compute the same thing may differ by.
TOLERANCE = 64


class Probes(NamedTuple):
    """Two times, and two states with no zero in them at which `f` is finite if the start is."""

    start: Tensor
    later: Tensor
    first: Tensor
    second: Tensor

    @staticmethod
    def near(dynamics: Dynamics, times: tuple[Tensor, Tensor], y0: Tensor) -> "Probes":
        sizes = y0.abs() + y0.abs().median(0).values
        largest = sizes.amax(1, keepdim=True)
        sizes = torch.where(sizes > 0, sizes, torch.where(largest > 0, largest, 1))

        def point(seed: int) -> Tensor:
            for share in (2**-4, 2**-10):
                y = y0 + share * sizes * direction(y0, seed)
                with may_leave_domain():
                    if dynamics.f(times[1], y).isfinite().all():
                        return y
            return y0 + 2**-16 * sizes * direction(y0, seed)

        return Probes(*times, point(0), point(1))


def differs(found: Tensor, expected: Tensor, size: Tensor | None = None) -> Tensor:
    """By more than the rounding of terms of that `size`. A NaN on one side differs."""
    size = expected.abs() if size is None else size
    allowed = TOLERANCE * torch.finfo(found.dtype).eps * size
    return ~((found - expected).abs() <= allowed) & (found.isfinite() | expected.isfinite())


def first_column(is_marked: Tensor) -> int:
    return int(is_marked.reshape(-1, is_marked.shape[-1]).any(0).nonzero()[0])
