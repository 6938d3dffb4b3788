"""Steps as ordinary torch calls."""

from .backend import Eager

__all__ = ["Eager"]
