"""Checks, before a run, that autograd's derivatives and the user's promises can be trusted."""

from .check import check_field

__all__ = ["check_field"]
