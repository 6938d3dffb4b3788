"""Checks, before a run, that autograd's derivatives and the user's promises can be trusted."""

from .field import check_drift, check_field

__all__ = ["check_drift", "check_field"]
