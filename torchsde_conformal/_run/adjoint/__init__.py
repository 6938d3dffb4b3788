"""The exact gradient of a run, in little memory."""

from .checkpoints import solve_with_checkpoints

__all__ = ["solve_with_checkpoints"]
