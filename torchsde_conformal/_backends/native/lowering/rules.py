"""The operations of torch that have a rule, by name."""

from . import linalg, movement, pointwise, reductions
from .context import Context, Rule

__all__ = ["RULES", "Context"]

RULES: dict[str, Rule] = pointwise.RULES | reductions.RULES | movement.RULES | linalg.RULES
