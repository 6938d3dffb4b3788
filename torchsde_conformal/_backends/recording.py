"""What the user's function does when it is called, and which tensors it holds.

A function may close over anything, so the only way to know is to watch it run. The compiled path
uses the record to tell when a kernel still fits, and the adjoint to find what needs a gradient.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .._model.field import Field, Time

_EXPORTS = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}
_READS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


@dataclass(frozen=True)
class Recording:
    operations: tuple[Any, ...]  # with Python numbers by value, and tensors by position
    held: tuple[Tensor, ...]  # parameters, buffers and closed-over tensors
    reads_values: bool  # so another input may take another branch
    is_random: bool
    mutates: bool


def record_field(field: Field, t: Time, q: Tensor) -> Recording:
    with torch.no_grad():
        return record(field, t, q)[1]


def record(function: Callable[..., Tensor], *args: Any) -> tuple[Tensor, Recording]:
    recorder, exports = _Recorder([x for x in args if isinstance(x, Tensor)]), _ExportWatch()
    with exports, recorder:
        value = function(*args)
    return value, Recording(
        tuple(recorder.operations),
        tuple(recorder.held),
        recorder.reads_values or exports.seen,
        recorder.is_random,
        recorder.mutates,
    )


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        # Tensors hash by identity. Holding them keeps their ids from being reused.
        self.positions = {x: index for index, x in enumerate(inputs)}
        self.operations: list[Any] = []
        self.held: list[Tensor] = []
        self.reads_values = self.is_random = self.mutates = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.ops.aten.lift_fresh.default:
            # A literal, as in torch.tensor([1.0, 2.0]): part of the code, not an input.
            data = args[0].cpu().reshape(-1).contiguous().view(torch.uint8).numpy()
            described = (args[0].shape, args[0].dtype, hashlib.sha256(data).digest())
        else:
            described = self._describe([args, list(kwargs.items())])
        self.operations.append((func, described))
        self.is_random |= torch.Tag.nondeterministic_seeded in func.tags
        self.reads_values |= _reads_values(func, args)
        if func._schema.is_mutable:
            self.mutates |= any(args[0] is x for x in self.held)

        result = func(*args, **kwargs)
        for x in result if isinstance(result, tuple | list) else [result]:
            if isinstance(x, Tensor):
                self.positions.setdefault(x, len(self.positions))
        return result

    def _describe(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return tuple(map(self._describe, value))
        if not isinstance(value, Tensor):
            return repr(value)
        if value in self.positions:
            return self.positions[value]
        self.positions[value] = len(self.positions)
        self.held.append(value)
        return signature(value)


def signature(x: Tensor) -> tuple[Any, ...]:
    return x.shape, x.stride() if x.layout == torch.strided else x.layout, x.dtype, x.device


def _reads_values(func: Any, args: Any) -> bool:
    if func is torch.ops.aten.index.Tensor:
        # It is tagged for the sake of masks; integer indices fix the shape.
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return not _READS.isdisjoint(func.tags)


class _ExportWatch(TorchFunctionMode):
    """Values can also leave torch without passing the dispatcher."""

    seen = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen |= getattr(func, "__name__", "") in _EXPORTS
        return func(*args, **(kwargs or {}))
