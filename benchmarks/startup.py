"""The cost of the first call, compilation included. It needs a process of its own."""

import importlib
import os
import tempfile

from .measure import seconds_of
from .workloads import double_well


def first_call(name: str, cache: str) -> float:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = tempfile.tempdir = cache
    os.environ["CXX"] = os.path.join(cache, "none")
    library = "torch_solvers" if name.endswith("compiled") else "diffrax_solvers"
    solvers = importlib.import_module(f"benchmarks.{library}")
    return seconds_of(solvers.runner(name, double_well(5000), 1.0, 128, "float64"))
