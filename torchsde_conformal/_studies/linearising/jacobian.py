"""The Jacobian of a map that treats each path separately."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._autograd import pull_back


def linearise(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The value `(batch, n)` of `function` at `x`, and its Jacobian `(batch, n, k)` there."""
    with torch.inference_mode(False), torch.enable_grad():
        point = x.detach().clone().requires_grad_()
        value = function(point)
        units = torch.eye(value.shape[1], dtype=value.dtype, device=value.device)
        rows = [pull_back(value, point, unit.expand_as(value), False) for unit in units]
    return value.detach(), torch.stack(rows, dim=1)
