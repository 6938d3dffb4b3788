"""What a state must be, whatever the model."""

import math
from typing import Any

import torch

from .._modes import all_values, untransformed


def check_state(name: str, y: Any) -> None:
    if not isinstance(y, torch.Tensor) or y.ndim != 2:
        got = f"shape {tuple(y.shape)}" if isinstance(y, torch.Tensor) else repr(type(y))
        fix = "Convert it with torch.as_tensor."
        if isinstance(y, torch.Tensor):
            fix = "Flatten each path's state. For a LangevinSDE, use sde.pack(q=..., p=...)."
        raise ValueError(f"`{name}` must be a tensor with one row for each path, got {got}. {fix}")
    if y.dtype not in (torch.float32, torch.float64):
        raise ValueError(
            f"`{name}` must have dtype float32 or float64, got {y.dtype}. Convert it with "
            ".float() or .double()."
        )
    values = all_values(y)
    with untransformed():
        if not math.isfinite(values.sum().item()) and not values.isfinite().all():
            place = tuple((~values.isfinite()).nonzero()[0].tolist())
            raise ValueError(
                f"`{name}` must be finite, got {values[place].item()} in path {place[-2]}. Start "
                "every path from finite values."
            )
