"""The equation's coefficients over time, whether they are constant or scheduled."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._containers import mapped
from .._modes import is_transformed
from . import equation
from .bath import Bath, PositionFunction
from .coefficients import EXACT, converted
from .equation import Equation, Given
from .linear import Linear
from .schedule import Schedule

_LARGEST_FINGERPRINT = 2**14
# Five points give the conformal factor exp(-∫v) to rounding, for any step that resolves v.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


@dataclass(frozen=True)
class Coefficients:
    given: dict[str, Linear | Schedule]
    dimension: int
    # Stands for the values, if what is computed from them may be kept between calls.
    fingerprint: Hashable | None = None
    masked: frozenset[str] = frozenset()  # constants whose zeros no parameter can change
    # Those that depend on the position are not in `given`.
    of_position: dict[str, PositionFunction] = field(default_factory=dict)
    start: Any = None  # the positions at which `at` reads them
    paths: Any = None  # the index of each path in the user's batch, for errors
    is_driven: bool = False  # whether one of them also reads the time

    @property
    def vary_in_time(self) -> bool:
        return self.is_driven or bool(self.schedules)

    @property
    def flat(self) -> set[str]:
        """See `equation.sigma`. Where a schedule rests at zero, its parameters have no effect."""
        return {*self.masked, *self.schedules}

    @cached_property
    def schedules(self) -> dict[str, Schedule]:
        return {name: x for name, x in self.given.items() if isinstance(x, Schedule)}

    def given_at(self, t: Tensor | float) -> Given:
        return {
            name: x.at(float(t)) if isinstance(x, Schedule) else x for name, x in self.given.items()
        }

    def at(self, t: Tensor | float) -> Equation:
        if self.of_position:
            return self.at_position(t, self.start)[0]
        return Equation.of(self.given_at(t), self.dimension, self.flat)

    def at_position(self, t: Tensor | float, q: Tensor) -> tuple[Equation, Tensor]:
        """See `Bath.at`."""
        bath = converted(Bath.of(self.given_at(t), self.of_position, self.dimension, self.flat), q)
        return bath.at(self.of_position, t, q)

    def given_along(self, times: np.ndarray, names: tuple[str, ...] | None = None) -> Given:
        """With a leading axis along `times`, which has length 1 for a constant."""
        return {
            name: x(times) if isinstance(x, Schedule) else mapped(lambda part: part[None], x)
            for name, x in self.given.items()
            if names is None or name in names
        }


@dataclass(frozen=True)
class Course:
    """The coefficients during each of several steps. Every tensor's first axis runs along those."""

    coefficients: Coefficients
    time_at: Callable[[float], np.ndarray]  # from a fraction of a step, to its time in each
    h: Tensor  # (steps, 1, 1), or (1, 1, 1) if they are equal

    @property
    def varies(self) -> bool:
        return bool(self.coefficients.schedules)

    def part(self, start: float, end: float) -> "Course":
        """The same stretch of each step."""

        def time_at(fraction: float) -> np.ndarray:
            return self.time_at(start + fraction * (end - start))

        return Course(self.coefficients, time_at, (end - start) * self.h)

    def at(self, fraction: float) -> Equation:
        given = self.coefficients.given_along(self.time_at(fraction))
        return Equation.of(given, self.coefficients.dimension, self.coefficients.flat)

    @cached_property
    def frozen(self) -> Equation:
        """The constant equation that stands for a step: the middle one, with the mean friction."""
        middle = self.at(1 / 2)
        if "friction" not in self.coefficients.schedules:
            return middle
        return middle._replace(friction=self._mean_friction())

    def bath(self) -> Bath:
        """Like `frozen`, for coefficients of which some depend on the position."""
        given = (whole := self.coefficients).given_along(self.time_at(1 / 2))
        if "friction" in whole.schedules:
            given["friction"] = self._mean_friction()
        return Bath.of(given, whole.of_position, whole.dimension, whole.flat)

    def _mean_friction(self) -> Linear:
        mean = Linear(EXACT.new_zeros(1, 1, 1))
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            names = "friction", "mass", "inverse_mass", "position_rate"
            given = self.coefficients.given_along(self.time_at((1 + node) / 2), names)
            mean = mean.plus(equation.friction(given), weight / 2)
        return mean


def fingerprint_of(values: Iterable[Any]) -> Hashable | None:
    """The numbers themselves, if `values` are small tensors through which no derivative passes."""
    if is_transformed():
        return None
    parts: list[Hashable] = []
    for x in values:
        if not isinstance(x, Tensor) or (x.requires_grad and torch.is_grad_enabled()):
            return None
        if x.ndim == 0:
            parts.append(x.item())
        elif x.numel() <= _LARGEST_FINGERPRINT:
            parts.append((x.shape, converted(x.detach(), EXACT).numpy().tobytes()))
        else:
            return None
    return tuple(parts)


def durations(h: np.ndarray) -> Tensor:
    return torch.tensor(h, dtype=torch.float64, device="cpu")[:, None, None]
