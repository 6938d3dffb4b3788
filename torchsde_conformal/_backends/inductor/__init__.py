"""One step at a time by torch's compiler, for large systems and other devices."""

from .kernel import kernel_for

__all__ = ["kernel_for"]
