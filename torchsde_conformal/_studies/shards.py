"""The user's functions for some of the paths. The user's objects are never changed."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks.effects import RandomState
from .._checks.points import direction, may_leave_domain
from .._modes import UserFunction

Rows = slice | Tensor


@dataclass
class PathShard:
    rows: Rows
    is_padded: bool = False  # whether some function needs the whole batch

    def restricted(self, function: UserFunction, whole: tuple[Tensor, ...]) -> UserFunction:
        """Make `function`, which takes the arguments `whole`, take only their `rows`.

        A function that closes over per-path tensors cannot be sliced. It gets the whole batch,
        with the other paths left at their start. Rows that are no slice may repeat, and are only
        for functions that take any batch.
        """
        rows = self.rows
        if not isinstance(rows, slice) or len(whole[-1][rows]) == len(whole[-1]):
            return function
        if _takes_rows(function, whole, rows):
            return function
        self.is_padded = True

        def padded(*parts: Tensor) -> Tensor:
            arguments = (
                torch.cat([x[: rows.start], part, x[rows.stop :]]) if x.ndim else part
                for x, part in zip(whole, parts, strict=True)
            )
            value = function(*arguments)
            if isinstance(value, tuple):
                return tuple(x[rows] for x in value)
            return value[rows] if isinstance(value, Tensor) and value.ndim else value

        return padded


def couples_rows(function: Callable[[Tensor], Tensor], y: Tensor) -> bool:
    """Whether one row of `function(y)` feels the other rows of `y`."""
    size = y.abs().amax(-1, keepdim=True)
    shift = torch.where(size > 0, size, 1) / 16 * direction(y, seed=0)
    random = RandomState(y.device)
    evaluate = random.before_each_call(lambda y: function(y.clone()))
    is_coupled = False
    with may_leave_domain():
        expected = evaluate(y + shift)
        slack = torch.finfo(y.dtype).eps ** 0.75 * expected.nan_to_num(0, 0, 0).abs().max()

        def differs_in(rows: slice) -> bool:
            others = y - shift
            others[rows] = (y + shift)[rows]
            return bool(((evaluate(others) - expected)[rows].abs() > slack).any())

        halves = slice(len(y) // 2), slice(len(y) // 2, None), slice(None, None, 2)
        # A function with a memory differs even from itself.
        is_coupled = len(y) > 1 and any(map(differs_in, halves)) and not differs_in(slice(None))
    random.restore()
    return is_coupled


def _takes_rows(function: UserFunction, whole: tuple[Tensor, ...], rows: slice) -> bool:
    # If the cause is not the size of the batch, the real call raises it again.
    with may_leave_domain():
        value = function(*((x[rows] if x.ndim else x).clone() for x in whole))
        parts = value if isinstance(value, tuple) else [value]
        return all(len(x) == rows.stop - rows.start for x in parts)
    return False
