"""What a scheme is, and what it acts on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

# By fraction of the step. They are `None` for a model that does not read the time.
Times = Mapping[float, Any]

# The values of `State.fault`, from the mildest to the worst. Zero is none.
INDEFINITE, UNCONVERGED, UNREACHABLE = 1, 2, 3


class State(NamedTuple):
    """Each tensor is `(batch, k)`. What a run does not need is `None`."""

    q: Tensor
    p: Tensor
    f: Any = None  # the gradient at q, in schemes that reuse it
    fault: Any = None  # the worst so far on each path
    z: Any = None  # the integrals
    z_rate: Any = None  # their integrands here
    cost: Any = None  # of the control, for `logqp`
    margins: Any = None  # of coefficients that depend on the position


class Middle(NamedTuple):
    """The middle kick of a splitting, where an integrand can be read to fourth order."""

    q: Tensor
    shift: Tensor
    p_before: Tensor
    p_after: Tensor


class StepResult(NamedTuple):
    """What the step of a scheme returns."""

    q: Tensor
    p: Tensor
    f: Tensor | None = None
    fault: Tensor | None = None
    middle: Middle | None = None


@dataclass(frozen=True)
class Scheme:
    """A one-step method.

    `weights(steps)` works in float64, on many steps at once. An implicit scheme also gets
    `system`, which builds the solver of `(I + ∇f K) x = b` from `K`.

    `step(state, weights, field, times, W, H)` gets one time for each of `nodes`, which are
    fractions of the step, and the noise of each of the step's `noise_intervals` equal parts.
    """

    name: str
    weak_order: float
    strong_order: float
    weights: Callable[..., Any]
    step: Callable[..., StepResult]
    nodes: tuple[float, ...]
    noise_intervals: int = 1
    needs_area: bool = False
    derivatives: int = 0  # of the force, that a step takes
    reuses_force: bool = False
    is_implicit: bool = False
    is_conformal: bool = True
    # Warn above the first value of friction * step, refuse from the second.
    damping_limits: tuple[float, float] | None = None

    @property
    def needs_scalar_friction(self) -> bool:
        """A scheme with damping limits takes one friction value for all coordinates."""
        return self.damping_limits is not None
