"""What the user's functions do when they are called, and which tensors they hold.

A function may close over anything, so the only way to know is to watch it run.
"""

from typing import Any

import torch
from torch import Tensor

from ..._compat import DispatchMode, is_wrapped
from ..._model.reads import ExportWatch, tensors_in, tensors_read_by
from ..._modes import UserFunction


class Recording:
    def __init__(self) -> None:
        self.operations: list[Any] = []
        self.held: dict[Tensor, None] = {}  # parameters, buffers and closed-over tensors
        self.reads_values = False  # so another input may take another branch

    def around(self, name: str, function: UserFunction) -> UserFunction:
        def recorded(*args: Tensor) -> Tensor:
            with ExportWatch(self._note_export), _Recorder(self, args) as recorder:
                value = function(*args)
            recorder.meet([value])  # it may hand out a parameter as it is
            return value

        return recorded

    def trained_only(self, name: str, function: UserFunction) -> UserFunction:
        """Like `around`, in memory that does not grow with the calls."""

        def recorded(*args: Tensor) -> Tensor:
            call = Recording()
            value = call.around(name, function)(*args)
            self.held.update((x, None) for x in call.held if x.requires_grad)
            return value

        return recorded

    def _note_export(self, x: Tensor) -> None:
        self.reads_values = True


class _Recorder(DispatchMode):
    def __init__(self, recording: Recording, inputs: tuple[Tensor, ...]) -> None:
        super().__init__()
        self.recording, self.made = recording, set(inputs)  # tensors hash by identity

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if func is not torch.ops.aten.lift_fresh.default:  # which wraps a new literal
            self.meet([args, list(kwargs.values())])
        if func is not torch.ops.aten.detach.default:  # hooks on saved tensors add some
            self.recording.operations.append(func)
        self.recording.reads_values |= bool(tensors_read_by(func, args))
        self.made.update(tensors_in([result]))
        return result

    def meet(self, values: list[Any]) -> None:
        strangers = (x for x in tensors_in(values) if x not in self.made)
        self.recording.held.update((x, None) for x in strangers if not is_wrapped(x))
