"""Keeping autocast and inference mode out of the solver, yet in the user's function."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

UserFunction = Callable[..., Tensor]
Context = contextlib.AbstractContextManager[None]

# The usual case of each context, which a short call enters many times.
UNCHANGED = contextlib.nullcontext()
_has_autocast = functools.cache(torch.amp.is_autocast_available)


def solver_modes(device: torch.device) -> Context:
    """The solver needs autograd for its forces, and full precision for its own arithmetic."""
    is_special = torch.is_inference_mode_enabled() or _autocasts(device)
    return _ordinary_modes(device) if is_special else UNCHANGED


@contextlib.contextmanager
def _ordinary_modes(device: torch.device) -> Iterator[None]:
    with contextlib.ExitStack() as modes:
        if torch.is_inference_mode_enabled():
            modes.enter_context(torch.inference_mode(False))
            modes.enter_context(torch.no_grad())
        if _autocasts(device):
            modes.enter_context(torch.autocast(device.type, enabled=False))
        yield


def in_callers_modes(function: UserFunction, device: torch.device) -> UserFunction:
    """Make `function` behave inside `solver_modes` as it would here."""
    if torch.is_inference_mode_enabled():
        function = substituting(function, lambda x: x.clone() if x.is_inference() else x)
    if not _autocasts(device):
        return function
    dtype = torch.get_autocast_dtype(device.type)

    def autocast_function(*args: Tensor) -> Tensor:
        # Cached casts would tie one evaluation's graph to the next.
        with torch.autocast(device.type, dtype, cache_enabled=False):
            return function(*args)

    return autocast_function


def substituting(function: UserFunction, replace: Callable[[Tensor], Tensor]) -> UserFunction:
    """Wrap `function` so that its torch calls see `replace(x)` in place of each tensor `x`."""

    def wrapped(*args: Tensor) -> Tensor:
        with Substitution(replace):
            value = function(*args)
        return replace(value) if isinstance(value, Tensor) else value

    return wrapped


def _autocasts(device: torch.device) -> bool:
    kind = device.type
    return _has_autocast(kind) and torch.is_autocast_enabled(kind)


class Substitution(TorchFunctionMode):
    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.replace = replace

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        keywords = {name: self._visit(value) for name, value in (kwargs or {}).items()}
        return func(*self._visit(args), **keywords)

    def _visit(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.replace(value)
        if type(value) in (list, tuple):
            return type(value)(self._visit(item) for item in value)
        return value


def graphs_at_hand(*, saved: bool = True) -> Context:
    """Let the steps differentiate their own graphs under `torch.utils.checkpoint`.

    Its hooks drop each saved tensor, and run the whole function again when one is asked for, which
    every force would do. So the tensors also stay here until the context ends. Without `saved`
    the hooks never see them, as must be for work that a second run will not repeat.
    """
    top = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    outer = None if top is None else top(False)
    if outer is None and (top is not None or not _is_in_checkpoint()):
        return UNCHANGED
    return _also_kept(*(outer if saved and outer is not None else (None, None)))


@contextlib.contextmanager
def _also_kept(pack: Any, unpack: Any) -> Iterator[None]:
    at_hand: list[Tensor] = []

    def keep(x: Tensor) -> Any:
        if pack is None:
            return x.detach()
        at_hand.append(x.detach())
        return len(at_hand) - 1, pack(x)

    def fetch(packed: Any) -> Tensor:
        if unpack is None:
            return packed
        return at_hand[packed[0]] if at_hand else unpack(packed[1])

    try:
        with torch.autograd.graph.saved_tensors_hooks(keep, fetch):
            yield
    finally:
        at_hand.clear()


def _is_in_checkpoint() -> bool:
    """Before torch 2.8 the hooks cannot be read, but disabling them fails if there are any."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("in use"):
            return False
    except RuntimeError:
        return True
