"""What a scheme is, and what it acts on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

# The values of `State.fault`, in rising order of gravity. Zero is none.
INDEFINITE, UNCONVERGED = 1, 2


class State(NamedTuple):
    q: Tensor
    p: Tensor
    f: Any = None  # the gradient at q, in schemes that reuse it
    fault: Any = None  # the worst that each path's solves have met, in implicit schemes


@dataclass(frozen=True)
class Scheme:
    """A one-step method.

    `coefficients(equation, h)` runs once for each step size, in float64. An implicit scheme also
    gets `system`, which builds the solver of `(I + shift ∇f M) x = b` from `shift`.

    `step(state, coefficients, field, times, W, H)` gets one time for each of `nodes`, which are
    fractions of the step, and the noise of each of the step's `noise_intervals` equal parts.
    """

    name: str
    weak_order: float
    strong_order: float
    coefficients: Callable[..., Any]
    step: Callable[..., State]
    nodes: tuple[float, ...]
    noise_intervals: int = 1
    needs_area: bool = False
    needs_jacobian: bool = False
    reuses_force: bool = False
    is_implicit: bool = False
    # Warn above the first value of friction * step, refuse from the second. A scheme that has
    # them also needs one friction value for all coordinates.
    damping_limits: tuple[float, float] | None = None
