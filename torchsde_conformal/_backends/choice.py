"""Picking the fastest back end that can serve a run."""

from collections.abc import Callable
from typing import NamedTuple

from .._model.transforms import is_transformed
from .._schemes.integrator import Integrator
from .._schemes.scheme import State
from . import eager
from .interface import Backend, Block, Observer, Unfit

Prepare = Callable[[Integrator, State, Block, Observer | None], Backend]

_KERNELS: dict[str, Prepare] = {}


class Choice(NamedTuple):
    backend: Backend
    passed_over: dict[str, str]  # why each faster one was unfit
    is_compiled: bool


def choose_backend(
    integrator: Integrator,
    state: State,
    sample: Callable[[int, int], Block],
    steps: range,
    observer: Observer | None,
    *,
    check: bool,
) -> Choice:
    """`state` is the one before `steps`, and `sample(first, count)` makes a block among those."""
    block = sample(steps.start, 1)
    reasons: dict[str, str] = {}
    for name, prepare in _KERNELS.items():
        try:
            if is_transformed():
                raise Unfit("torch.func and forward mode cannot see into a kernel")
            return Choice(prepare(integrator, state, block, observer), reasons, is_compiled=True)
        except Unfit as reason:
            reasons[name] = str(reason)
    return Choice(eager.prepare(integrator, state, block, observer), reasons, is_compiled=False)
