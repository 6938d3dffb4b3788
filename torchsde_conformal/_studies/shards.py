"""The model and the observables for some of the paths. The user's objects are never changed."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._model.coefficients import NAMES, PerSample
from .._model.langevin import shape_of
from .._model.modes import UserFunction
from .._model.sde import LangevinSDE


def rebuilt(sde: LangevinSDE, y: Tensor, rows: slice = slice(None), **changes: Any) -> LangevinSDE:
    """A model like `sde` for the paths `y[rows]`, whose coefficients need no gradient."""
    settings = ("potential", "force", "time_dependent", "hessian", "sde_type")
    arguments = {name: getattr(sde, name) for name in settings}
    for name in NAMES:
        if isinstance(value := getattr(sde, name), PerSample):
            arguments[name] = PerSample(value.values.detach()[rows])
        elif value is not None:
            arguments[name] = value.detach()
    return LangevinSDE(shape=shape_of(sde, "y", y), **arguments | changes)


def model_for(sde: LangevinSDE, y0: Tensor, rows: slice) -> LangevinSDE:
    name = "force" if sde.potential is None else "potential"
    time = (y0.new_zeros(()),) if sde.time_dependent else ()
    function = function_for(getattr(sde, name), (*time, sde.unpack(y0).q), rows)
    return rebuilt(sde, y0, rows, **{name: function})


def function_for(function: UserFunction, whole: tuple[Tensor, ...], rows: slice) -> UserFunction:
    """Make `function`, which takes the arguments `whole`, take only their `rows`.

    A function that closes over per-path tensors cannot be sliced. It gets the whole batch, with
    the other paths left at their start.
    """
    if rows.stop - rows.start == len(whole[-1]) or _takes_rows(function, whole, rows):
        return function

    def padded(*parts: Tensor) -> Tensor:
        arguments = (
            torch.cat([x[: rows.start], part, x[rows.stop :]]) if x.ndim else part
            for x, part in zip(whole, parts, strict=True)
        )
        value = function(*arguments)
        return value[rows] if isinstance(value, Tensor) and value.ndim else value

    return padded


def _takes_rows(function: Callable[..., Any], whole: tuple[Tensor, ...], rows: slice) -> bool:
    try:
        value = function(*((x[rows] if x.ndim else x).clone() for x in whole))
        return len(value) == rows.stop - rows.start
    except Exception:
        # If the cause is not the size of the batch, the real call raises it again.
        return False
