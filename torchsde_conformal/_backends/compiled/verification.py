"""Holding a kernel against the eager step, forward and backward."""

import torch
from torch import Tensor

from ..._model.partials import partial_gradients
from ..._noise.scatter import scatter
from ..._schemes.scheme import State
from ..._trees import mapped, tensors_of
from ..eager import Eager
from ..interface import Backend, Block, Task, Unfit
from .backend import Compiled
from .step import differentiable_part, generic_state

_PLACES = 0.0, 0.618


def verify(backend: Compiled, task: Task) -> None:
    """Raise `Unfit` if they differ, at either of two times and states."""
    step, state = backend.step, task.state
    is_tracked = step.signature.backward is not None
    eager = Eager(task.integrator, len(state.q), task.observer)
    dtypes = {x.dtype for x in step.trace.storages if x.is_floating_point()}
    tolerance = max(torch.finfo(dtype).eps for dtype in dtypes) ** 0.5

    def leaf(x: Tensor) -> Tensor:
        return x.detach().requires_grad_() if is_tracked and x.requires_grad else x

    for seed, place in enumerate(_PLACES, start=1):
        state, block = generic_state(state, seed, is_tracked), task.step_at(place)
        block = block._replace(weights=mapped(leaf, block.weights), noise=mapped(leaf, block.noise))
        leaves = tensors_of((state, block.weights, block.noise, *step.trained))
        wanted = [x for x in leaves if x.requires_grad and is_tracked]
        expected, found = (_results(each, state, block, wanted) for each in (eager, backend))
        for what, pair in zip(("step", "gradient"), zip(expected, found, strict=True), strict=True):
            if not _agree(*pair, tolerance):
                raise Unfit(
                    f"the kernel's {what} differs from the eager one, so the model does something "
                    "that a trace cannot see, such as keeping a state in Python"
                )


def _results(
    backend: Backend, state: State, block: Block, wanted: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    end, outputs = backend.advance(state, block)
    values = [*tensors_of(differentiable_part(end)), outputs.to(end.q)]
    cotangents = [1 + scatter(x, seed) for seed, x in enumerate(values)] if wanted else values
    found = zip(partial_gradients(values, cotangents, wanted), wanted, strict=True)
    return values, [torch.zeros_like(x) if gradient is None else gradient for gradient, x in found]


@torch.no_grad()
def _agree(expected: list[Tensor], found: list[Tensor], tolerance: float) -> bool:
    sizes = [x.nan_to_num(0, 0, 0).abs().max().item() if x.numel() else 0.0 for x in expected]
    # A sum that cancels keeps the rounding of its terms.
    floor = tolerance**0.5 * max(sizes, default=0.0)
    return all(
        ((x - y).abs().le(tolerance * max(size, floor)) | ~(x.isfinite() | y.isfinite())).all()
        for x, y, size in zip(expected, found, sizes, strict=True)
    )
