"""Steps as ordinary torch calls."""

from .backend import prepare

__all__ = ["prepare"]
