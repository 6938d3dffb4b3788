"""Newton's method to rounding, differentiated implicitly."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._compat import dispatch_mode_count
from .._modes import is_transformed
from .scheme import UNCONVERGED
from .systems import Solution

# Convergence is quadratic: a path that needs more has no root near its first guess.
_ITERATIONS = 7


def newton(improve: Callable[[Tensor], Solution], guess: Tensor) -> Solution:
    """Iterate the Newton step `improve`. A path that does not converge becomes NaN."""
    # A change this small leaves an error near its square, which is below rounding.
    tolerance = 0.1 * torch.finfo(guess.dtype).eps ** 0.5
    # A trace must serve other values too, and under vmap there is no one value.
    may_stop_early = not (dispatch_mode_count() or is_transformed())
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
            if may_stop_early and not active.any():
                break

    if torch.is_grad_enabled() or is_transformed():
        # At the root a Newton step does not depend on its input to first order, so one step
        # has the root's first derivative, and two have its first three.
        x = x.detach()
        tracked = improve(x).x
        if tracked.requires_grad or is_transformed():
            tracked = improve(tracked).x
            x = x + (tracked - tracked.detach())
    return Solution(torch.where(active, torch.nan, x), torch.where(active, UNCONVERGED, fault))
