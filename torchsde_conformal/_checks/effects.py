"""Keeping the checks' calls from changing the run: its random numbers and the model's buffers."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .needs import Needs
from .watch import Watch

_CUTS_IN_0_1_0 = {"detach", "detach_", "data", "item", "tolist", "__float__", "tensor", "grad"}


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
    saved = [
        (weakref.ref(x), x.clone())
        for x in tensors
        if not x.requires_grad and x.layout == torch.strided
    ]
    del tensors  # the watch learns from which of them die
    try:
        yield
    finally:
        for reference, before in saved:
            x = reference()
            if x is not None and x.shape == before.shape and not (x.eq(before) | x.ne(x)).all():
                x.data.copy_(before)


def calls_in_0_1_0(needs: Needs, watch: Watch, q: Tensor, has_promise: bool) -> int:
    """How often the first release called the function before a run.

    A random function must draw as often now, or a seed would give other paths.
    """
    extent = q.abs().max().item()
    points = sum(x > 1e-4 * extent for x in (0.1 * extent, 1e-9, 1e-6, 1e-3, 1.0))
    saw_cut = watch.saw_no_grad or not _CUTS_IN_0_1_0.isdisjoint(watch.names)
    orders = [needs.is_potential + bool(needs.of_force)]
    if needs.is_training and not needs.of_force:
        orders.append(needs.order)
    return sum(1 + 3 * points * saw_cut * order for order in orders) + has_promise * (2 + points)
