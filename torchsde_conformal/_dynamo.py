"""Staying out of `torch.compile`'s own tracer, which cannot follow our calls of autograd."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch.utils._python_dispatch import TorchDispatchMode

Function = TypeVar("Function", bound=Callable[..., Any])


def outside_dynamo(function: Function) -> Function:
    """`torch.compiler.disable`, without the second that it takes to import a tracer not in use."""
    disabled = torch._disable_dynamo(function)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return cast(Function, wrapper)


class DispatchMode(TorchDispatchMode):
    """torch's own imports that tracer at its first operation."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    @outside_dynamo
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.dispatch(func, args, kwargs or {})

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError
