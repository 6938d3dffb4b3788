"""The cost of the first call, compilation included. It needs a process of its own."""

import importlib
import os
import tempfile

from .measure import seconds_of
from .workloads import double_well

README = "the README's class, conformal4 compiled"


def first_call(name: str, cache: str) -> float:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = tempfile.tempdir = cache
    os.environ["CXX"] = os.path.join(cache, "none")
    if name == README:
        models = importlib.import_module("benchmarks.plain_models")
        return seconds_of(models.readme_call("conformal4", 1000, 10, compile=True))
    library = "torch_solvers" if name.endswith("compiled") else "diffrax_solvers"
    solvers = importlib.import_module(f"benchmarks.{library}")
    return seconds_of(solvers.runner(name, double_well(5000), 1.0, 128, "float64"))
