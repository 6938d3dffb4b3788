"""Having LLVM compile a function's text."""

import ctypes
import functools
import os
import threading
from typing import Any

from .target import Target, llvm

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
