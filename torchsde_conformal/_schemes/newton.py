"""Newton's method to rounding, differentiated implicitly."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from .scheme import UNCONVERGED
from .systems import Solution

# Convergence is quadratic: a path that needs more has no root near its first guess.
_ITERATIONS = 7


def newton(improve: Callable[[Tensor], Solution], guess: Tensor) -> Solution:
    """Iterate the Newton step `improve`. A path that does not converge becomes NaN."""
    # A change this small leaves an error near its square, which is below rounding.
    tolerance = 0.1 * torch.finfo(guess.dtype).eps ** 0.5
    with torch.no_grad():
        x = guess.detach()
        size = x.abs().amax(-1, keepdim=True)
        active = size.isfinite()
        fault = torch.zeros_like(size)
        for _ in range(_ITERATIONS):
            better, new_fault = improve(x)
            change = (better - x).abs().amax(-1, keepdim=True)
            x, fault = torch.where(active, better, x), torch.where(active, new_fault, fault)
            active = active & (change > tolerance * size)
            # A graph that is being traced for the compiler cannot stop early.
            if get_proxy_mode() is None and not active.any():
                break

    if torch.is_grad_enabled():
        # At the root a Newton step does not depend on its input to first order, so one step
        # has the root's first derivative, and two have its first three.
        tracked = improve(x).x
        if tracked.requires_grad:
            tracked = improve(tracked).x
            x = x + (tracked - tracked.detach())
    return Solution(torch.where(active, torch.nan, x), torch.where(active, UNCONVERGED, fault))
