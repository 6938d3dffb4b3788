"""The whole time loop in vector instructions, with one path in each lane.

`lowering` turns a trace into a graph of operations on one path's numbers, `programs` puts the loop
and the noise around it, and `codegen` has LLVM compile that.
"""

from .instructions import current_target as settings
from .kernel import build

__all__ = ["build", "settings"]
