"""From the calls of a trace to a graph of operations on one path."""

from .calls import Lowering

__all__ = ["Lowering"]
