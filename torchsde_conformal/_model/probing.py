"""Calling the user's functions at made-up points, without changing the run.

The start may be a minimum or a point of symmetry, so the points lie around it.
"""

import contextlib
import traceback
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._autograd import run_backward
from .._noise.generator import probe_values
from .calls import called, check_result

_ENTRIES_TO_THE_MODEL = {x.__code__ for x in (called, check_result, run_backward)}


def direction(like: Tensor, seed: int) -> Tensor:
    """Entries of either sign and of size 1/2 to 1, so that every difference of two moves too."""
    numbers = probe_values(like, seed)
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
        distance *= 30


def is_raised_by_model(error: BaseException) -> bool:
    """Whether `error` came out of a user's function or its backward pass, and not our own code."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        # torchsde's solvers call the model directly.
        is_torchsde = frame.f_globals.get("__name__", "").startswith("torchsde.")
        if is_torchsde or frame.f_code in _ENTRIES_TO_THE_MODEL:
            return True
    return error.__cause__ is not None and is_raised_by_model(error.__cause__)


@contextlib.contextmanager
def may_leave_domain() -> Iterator[None]:
    """Ignore an error that a function raises at a made-up point. It says nothing about the run.

    Call the function through `called`.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        if not is_raised_by_model(error):
            raise


class RandomState:
    """The state of torch's global generators, for the CPU and for `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        module = None if device.type == "cpu" else getattr(torch, device.type, None)
        self._module = module if hasattr(module, "get_rng_state") else None
        self._states = self._read()

    @property
    def has_changed(self) -> bool:
        pairs = zip(self._states, self._read(), strict=True)
        return any(old.numpy().tobytes() != new.numpy().tobytes() for old, new in pairs)

    def restore(self) -> None:
        torch.set_rng_state(self._states[0])
        if self._module is not None:
            self._module.set_rng_state(self._states[1], self._device)

    def before_each_call(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """With the same draws each time, a random function has derivatives like any other."""

        def repeatable(*args: Tensor) -> Tensor:
            self.restore()
            return function(*args)

        return repeatable

    def _read(self) -> list[Tensor]:
        on_device = [] if self._module is None else [self._module.get_rng_state(self._device)]
        return [torch.get_rng_state(), *on_device]


@contextlib.contextmanager
def restoring(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Undo what calls at made-up points do to running statistics and counters."""
    saved = [(x, x.clone()) for x in tensors if not x.requires_grad and x.layout == torch.strided]
    try:
        yield
    finally:
        for x, before in saved:
            if x.shape == before.shape and not (x.eq(before) | x.ne(x)).all():
                x.data.copy_(before)
