"""From the user's model and a state to a bound model."""

from typing import Any

import torch
from torch import Tensor

from ._model.bound import BoundModel, Shard, check_state
from ._model.langevin import bind_langevin
from ._recognition.guess import PlainModel
from ._sde import LangevinSDE, overrides_dynamics
from ._timeline import inner_span

Model = BoundModel | PlainModel


def bind(
    sde: Any,
    y0: Tensor,
    span: tuple[float, float] = (0.0, 1.0),
    *,
    name: str = "y0",
    time_dtype: torch.dtype | None = None,
    shard: Shard | None = None,
    logqp: bool = False,
    names: Any = None,
    channels: int | None = None,
) -> Model:
    """Call it outside `solver_modes`, so that the user's functions keep the caller's modes.

    Args:
        sde: A `LangevinSDE`, or any model that torchsde accepts.
        y0: The state of all paths, which errors call `name`.
        span: The times between which the model will be used.
        name: See `y0`.
        time_dtype: In which the user's functions get their time. The default is that of `y0`.
        shard: The paths to bind to, if not all.
        logqp: As in `sdeint`.
        names: As in `sdeint`.
        channels: Those of the user's Brownian motion, if there is one.
    """
    check_state(name, y0)
    time_like = y0.detach().new_empty(0, dtype=time_dtype)
    span = inner_span(*span, time_like.dtype)
    if states_its_structure(sde, names, logqp):
        return bind_langevin(sde, y0, time_like, t0=span[0], logqp=logqp, shard=shard)
    return PlainModel(sde, y0, span, time_like, shard, logqp, names, channels)


def states_its_structure(sde: Any, names: Any = None, logqp: bool = False) -> bool:
    """Whether the attributes of a `LangevinSDE` say all that torchsde would find in it."""
    if not isinstance(sde, LangevinSDE) or names or overrides_dynamics(sde):
        return False
    return not (logqp and callable(getattr(sde, "h", None)))
