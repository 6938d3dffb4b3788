"""The ways in which a function's values leave torch, where no trace or graph can follow them."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_EXPORTS = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "__deepcopy__"}
_LITERALS = {"tensor", "as_tensor", "asarray", "new_tensor"}
READS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


def tensors_in(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


def tensors_read_by(operation: Any, args: Any) -> list[Tensor]:
    """Those whose values decide a Python result, or the shape of the result."""
    if operation is torch.ops.aten.index.Tensor:
        return [x for x in tensors_in(args[1]) if x.dtype in (torch.bool, torch.uint8)]
    return [] if READS.isdisjoint(operation.tags) else list(tensors_in(args))


class ExportWatch(TorchFunctionMode):
    """Reports the tensors that leave without passing the dispatcher."""

    def __init__(self, report: Callable[[Tensor], None]) -> None:
        super().__init__()
        self.report = report

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _EXPORTS:
            self.report(args[0])
        elif name in _LITERALS:
            lists = [x for x in (*args, *kwargs.values()) if not isinstance(x, Tensor)]
            for x in tensors_in(lists):
                self.report(x)
        return func(*args, **kwargs)
