"""Compiling a plan with LLVM, and running the result in threads."""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..interface import Unsupported
from .codegen import ALIGNMENT, source_of
from .graph import Pace
from .instructions import Target, current_target, llvm
from .plan import Plan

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
        self._function = compiled(self.source.text, (*self.source.symbols.items(),), target)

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


_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5, *[ctypes.c_int64] * 2)
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a compilation half done
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@functools.lru_cache(64)
def compiled(text: str, symbols: tuple[tuple[str, int], ...], target: Target) -> Any:
    """The function. ctypes lets other threads run while it does."""
    with _lock:
        for name, address in symbols:
            llvm().add_symbol(name, address)
        engine = llvm().create_mcjit_compiler(*optimised(text, target))
        engine.finalize_object()
        function = _SIGNATURE(engine.get_function_address("run"))
    function.engine = engine  # type: ignore[attr-defined]  # which owns the code
    return function


def optimised(text: str, target: Target) -> tuple[Any, Any]:
    """The module, and the machine that it is for."""
    binding = llvm()
    # The small code model aborts the process if code and constants land over 2 GB apart.
    machine = binding.Target.from_triple(target.triple).create_target_machine(
        target.cpu, target.features, opt=2, codemodel="jitdefault", jit=True
    )
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    # The graph has no repeated or dead work left, so few passes are worth their time.
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(1))
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, builder)
    return module, machine


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchsde-conformal")


if hasattr(os, "register_at_fork"):  # a child has none of the threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def together(work: Callable[[], None], threads: int) -> None:
    """`work` must keep alive the memory that it uses, since Ctrl-C can end the wait for it."""
    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    work()
    if started := [helper for helper in helpers if not helper.cancel()]:
        for helper in wait(started).done:
            helper.result()
