"""Noticing a run that starts where another ended, and would meet the same noise again."""

import collections

import torch
from torch import Tensor

from ..._warnings import warn
from ..digest import digest

_recent_ends: collections.deque[tuple[int, str]] = collections.deque(maxlen=1024)


def remember_end(seed: int, start: Tensor, end: Tensor) -> None:
    """`start` and `end` are the positions of all paths."""
    # A run that stays where it is, for want of noise, may well be repeated.
    if _key(seed, end) != _key(seed, start):
        _recent_ends.append(_key(seed, end))


def warn_of_replay(seed: int, start: Tensor) -> None:
    if _key(seed, start) in _recent_ends.copy():
        warn(
            f"`y0` is the final state of an earlier run with the same seed, {seed}, so this run "
            "replays that one's noise and their averages are not independent. Pass another "
            "`seed`, or continue the noise with `checkpoint=` and a later `t1`."
        )


def _key(seed: int, positions: Tensor) -> tuple[int, str]:
    """It survives a copy, a conversion, fresh momenta, and dropping later paths."""
    return seed, digest(positions[0].flatten().to(torch.float32))
