"""Recognising a tensor again, on any machine."""

import hashlib

from torch import Tensor


def digest(x: Tensor) -> str:
    """A hash of the shape and the values. Checkpoints hold it, so it must not change."""
    values = x.detach().cpu().to_dense().double().numpy().astype("<f8")
    return hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()[:16]
