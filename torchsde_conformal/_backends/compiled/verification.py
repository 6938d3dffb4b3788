"""Holding a kernel against the eager step, forward and backward."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._autograd import partial_gradients
from ..._containers import tensors_of
from ..._steppers.base import State
from ..eager import Eager
from ..interface import Backend, Block, Task, Unsupported
from .backend import Compiled
from .step import Outcome, generic_state, mixture, with_own_leaves

_LATER = 0.618


def verify(backend: Compiled, task: Task) -> None:
    """Raise `Unsupported` if they differ at the traced step, or at another time and state."""
    step, is_tracked = backend.step, backend.step.signature.backward is not None
    dtypes = {x.dtype for x in step.trace.storages}
    tolerance = max(torch.finfo(x).eps for x in dtypes if x.is_floating_point) ** 0.5

    def hold_against(state: State, block: Block, expected: Outcome) -> None:
        found = _outcome(backend, state, block, step.trained)
        for what, theirs, ours in zip(("step", "gradient"), expected, found, strict=True):
            if not _agree(theirs, ours, tolerance):
                raise Unsupported(
                    f"the kernel's {what} differs from the eager one, so the model does something "
                    "that a trace cannot see, such as keeping a state in Python"
                )

    state, block, noise, traced = step.example
    hold_against(state, with_own_leaves(block, is_tracked), traced)
    state = generic_state(state, 1, is_tracked)
    block = with_own_leaves(task.step_at(_LATER), is_tracked)
    eager = Eager(task.stepper, tensors_of(state)[0], task.observer)
    # Both steps have the same noise, and making it again would cost half a step.
    realised = block._replace(noise=noise) if step.signature.makes_noise else block
    hold_against(state, block, _outcome(eager, state, realised, step.trained))


def _outcome(backend: Backend, state: State, block: Block, trained: list[Tensor]) -> Outcome:
    end, outputs = backend.advance(state, block)
    values = [*tensors_of(end), outputs[0]]
    leaves = tensors_of((state, block.inputs, block.noise, *trained))
    if not (wanted := [x for x in leaves if x.requires_grad]):
        return Outcome(values, [])
    cotangents = [mixture(x, seed) for seed, x in enumerate(values)]
    return Outcome(values, partial_gradients(values, cotangents, wanted))


@np.errstate(all="ignore")
def _agree(expected: Any, found: Any, tolerance: float) -> bool:
    def values(x: Tensor | None) -> np.ndarray:
        return np.zeros(1) if x is None else x.detach().cpu().numpy().reshape(-1)

    pairs = [(values(x), values(y)) for x, y in zip(expected, found, strict=True)]
    sizes = [np.abs(x).max(initial=0, where=np.isfinite(x)) for x, _ in pairs]
    # A sum that cancels keeps the rounding of its terms.
    floor = tolerance**0.5 * max(sizes, default=0.0)
    return all(
        ((np.abs(x - y) <= tolerance * max(size, floor)) | ~(np.isfinite(x) | np.isfinite(y))).all()
        for (x, y), size in zip(pairs, sizes, strict=True)
    )
