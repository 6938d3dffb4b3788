"""`torch.cdist` and `torch.pdist` in elementary operations.

torch's own have no second derivative, and no kernel has them. In these, a distance of zero, as on
the diagonal, has derivatives of zero.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# For many long vectors torch uses a matrix product, which saves memory and has all derivatives.
_MANY_VECTORS, _LONG_VECTOR = 25, 16


def cdist(
    x1: Tensor,
    x2: Tensor,
    p: float = 2.0,
    compute_mode: str = "use_mm_for_euclid_dist_if_necessary",
) -> Tensor:
    is_valid = min(x1.ndim, x2.ndim) >= 2 and x1.shape[-1] == x2.shape[-1] and x1.dtype == x2.dtype
    if is_valid and p > 0 and x1.shape[-1]:
        is_large = max(x1.shape[-2], x2.shape[-2]) > _MANY_VECTORS and x1.shape[-1] > _LONG_VECTOR
        if not (p == 2 and is_large and compute_mode.startswith("use_mm")):
            return _norm(x1[..., :, None, :] - x2[..., None, :, :], p)
    return torch.cdist(x1, x2, p, compute_mode)


def pdist(input: Tensor, p: float = 2.0) -> Tensor:
    if input.ndim != 2 or p <= 0 or not input.shape[1]:
        return torch.pdist(input, p)
    first, second = torch.triu_indices(len(input), len(input), 1, device=input.device)
    return _norm(input[first] - input[second], p)


def _norm(differences: Tensor, p: float) -> Tensor:
    if p == 1:
        return differences.abs().sum(-1)
    if p == math.inf:
        return differences.abs().amax(-1)
    powers = differences.square() if p == 2 else _power(differences.abs(), p)
    return _power(powers.sum(-1), 1 / p)


def _power(x: Tensor, exponent: float) -> Tensor:
    is_zero = x == 0
    safe = torch.where(is_zero, 1.0, x)
    return torch.where(is_zero, 0.0, safe.sqrt() if exponent == 0.5 else safe**exponent)


REPLACEMENTS: dict[Any, Callable[..., Tensor]] = {torch.cdist: cdist, torch.pdist: pdist}


def with_elementary_distances(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Replace them inside `function`. If its first call has none, later ones are left alone."""
    is_needed: bool | None = None

    def wrapped(*args: Tensor) -> Tensor:
        nonlocal is_needed
        if is_needed is False:
            return function(*args)
        with _Replacing() as mode:
            value = function(*args)
        is_needed = is_needed or mode.has_replaced
        return value

    return wrapped


class _Replacing(TorchFunctionMode):
    has_replaced = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.cdist or func is torch.pdist:
            func, self.has_replaced = REPLACEMENTS[func], True
        return func(*args, **(kwargs or {}))
