"""Refusing an output that cannot fit, before any work is done."""

import contextlib
import math
import os
from pathlib import Path

import torch
from torch import Tensor

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_ALWAYS_FITS = 2**26


def check_output_fits(outputs: int, y0: Tensor) -> None:
    needed = outputs * y0.numel() * y0.element_size()
    if needed > _ALWAYS_FITS and needed > (capacity := _capacity(y0.device)):
        raise MemoryError(
            f"`ts` asks for {outputs} states of shape {tuple(y0.shape)}, which take "
            f"{needed / 1e9:.3g} GB, but the device has {capacity / 1e9:.3g} GB. Ask for fewer "
            "times or paths. For a time average, torchsde_conformal.ergodic_average stores no path."
        )


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    capacity = math.inf
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no sysconf
        capacity = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):
        capacity = min(capacity, int(_CONTAINER_LIMIT.read_text()))
    return capacity
