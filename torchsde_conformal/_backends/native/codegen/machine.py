"""A compiled program, and calling it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...interface import Unsupported
from ..graph import Pace
from . import jit
from .function import ALIGNMENT, source_of
from .plan import Plan
from .target import current_target
from .threads import together

# LLVM would take some seconds beyond this.
_MOST_GROUPS = 12_000
_FEW_OPERATIONS = 1000
# Waking a thread costs about as much as this many operations.
_OPERATIONS_A_THREAD = 2**18


class Machine:
    def __init__(self, plan: Plan) -> None:
        program, target = plan.program, current_target()
        self._operations = plan.operations
        if len(plan.lives) > _MOST_GROUPS:
            raise Unsupported("the model is too large for a native kernel")
        self._width = target.vector_bytes // program.dtype.itemsize
        # Several vectors at once keep the processor busy while each waits for its last result.
        is_roomy = program.batch >= 64 * self._width and self._operations < _FEW_OPERATIONS
        self.lanes = self._width * (4 if is_roomy else 2 if program.batch > self._width else 1)
        self.ports, self._tape = program.graph.ports, (program.taped, program.dtype)
        self.source = source_of(plan, self.lanes, target)
        self._function = jit.compiled(self.source.text, (*self.source.symbols.items(),), target)

    def operations(self, batch: int) -> int:
        """Roughly, the instructions that one step runs."""
        return max(1, self._operations) * self.vectors(batch) * self.lanes // self._width

    def new_tape(self, batch: int, count: int) -> Tensor:
        size, dtype = self._tape
        return torch.empty(self.vectors(batch), count, size * self.lanes, dtype=dtype, device="cpu")

    def run(self, ports: Mapping[Any, Tensor], batch: int, count: int, keep: np.ndarray) -> None:
        """A port that moves has the steps or outputs along its first axis, or one entry for all."""
        tensors = [ports[port.name].contiguous() for port in self.ports]
        entries = []
        for port, x in zip(self.ports, tensors, strict=True):
            if x.dtype != port.dtype:
                raise TypeError(f"The kernel's {port.name} must be {port.dtype}, got {x.dtype}.")
            axes = {Pace.FIXED: (None, None), Pace.TAPE: (1, 0)}.get(port.pace, (0, None))
            strides = (0 if k is None or x.shape[k] < 2 else x.stride(k) * x.itemsize for k in axes)
            entries += [x.data_ptr(), *strides]
        rows = np.full(count, -1, dtype=np.int32)
        rows[keep - 1] = np.arange(len(keep))
        shared = np.zeros(1, dtype=np.int64), np.array(entries, dtype=np.int64), rows

        def work(alive: Any = (tensors, shared)) -> None:
            scratch = np.empty(self.source.scratch_bytes + ALIGNMENT, dtype=np.uint8)
            *addresses, start = (x.ctypes.data for x in (*shared, self.source.tables, scratch))
            self._function(*addresses, start + -start % ALIGNMENT, batch, count)

        worth = self.operations(batch) * count // _OPERATIONS_A_THREAD
        together(work, max(1, min(torch.get_num_threads(), self.vectors(batch), worth)))

    def vectors(self, batch: int) -> int:
        return -(-batch // self.lanes)
