"""From a plain model and a start to a bound model."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._model.bound import BoundModel, Shard
from .._modes import retain_saved_tensors, solver_modes, untransformed
from .dynamics import Dynamics
from .findings import Question
from .hypothesis import supposed
from .structure import Doubts


def recognise(
    sde: Any,
    y0: Tensor,
    span: tuple[float, float],
    time_like: Tensor,
    *,
    scalar_friction: bool,
    shard: Shard | None,
    logqp: bool,
    names: Mapping[str, str] | None,
    channels: int | None,
) -> BoundModel:
    with untransformed(), torch.inference_mode(False):
        time_like, y = time_like.new_empty(0), y0.detach().clone()
        y = y if len(y) else y.new_zeros(1, y.shape[1])
        start, later = (time_like.new_tensor(span[0] + x * (span[1] - span[0])) for x in (0, 0.618))
    with untransformed(), retain_saved_tensors(saved=False):
        dynamics = Dynamics(sde, start, y, names, logqp, channels, shard)
        y = y if shard is None else y[shard.rows]
    with solver_modes(y.device):
        question = Question(dynamics, (start, later), y, scalar_friction)
        return supposed(question, Doubts())
