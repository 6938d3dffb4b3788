"""From the calls of a trace to a graph of operations on one path."""

from .calls import Fixed, Lowering, still_holds

__all__ = ["Fixed", "Lowering", "still_holds"]
