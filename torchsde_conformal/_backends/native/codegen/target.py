"""The processor that code is made for, and the library of functions that it can call."""

import ctypes
import functools
import platform
import sys
from pathlib import Path
from typing import Any, NamedTuple

import torch


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512dq" in features else 32 if "+avx2" in features else 16

    def vector_function(self, name: str, dtype: torch.dtype) -> tuple[str, int, int] | None:
        """The symbol, address and lanes of the SLEEF routine that torch exports, if it does."""
        # These overflow in SLEEF far sooner than their results do, and torch avoids them too.
        if name in ("asinh", "acosh") or self.vector_bytes == 16:
            return None
        if (library := _torch_library()) is None:
            return None
        lanes, extension = self.vector_bytes // dtype.itemsize, self.vector_bytes == 64
        stem = f"Sleef_{name}{'d' if dtype == torch.float64 else 'f'}{lanes}"
        # The last two digits give the error in tenths of a unit in the last place.
        rough = ["u35"] if name in ("sin", "cos", "log") else []
        for accuracy in (*rough, "u10", "u15", "u05"):
            symbol = f"{stem}_{accuracy}{'avx512f' if extension else 'avx2'}"
            if (function := getattr(library, symbol, None)) is not None:
                return symbol, ctypes.cast(function, ctypes.c_void_p).value or 0, lanes
        return None


@functools.cache
def llvm() -> Any:
    """Imported at the first use, so that programs which compile nothing do not wait for it."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _host() -> Target:
    try:
        features = llvm().get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    return Target(llvm().get_process_triple(), llvm().get_host_cpu_name(), features)


def current_target() -> Target:
    return _host()


@functools.cache
def _torch_library() -> ctypes.CDLL | None:
    # Elsewhere vectors are passed in other ways, or the routines are not exported.
    if sys.platform != "linux" or platform.machine() != "x86_64":
        return None
    try:
        return ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"))
    except OSError:
        return None
