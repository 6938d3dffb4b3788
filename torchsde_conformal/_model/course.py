"""The equation's coefficients over time, whether they are constant or scheduled."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._containers import mapped
from .._modes import is_transformed
from . import equation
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

    @cached_property
    def schedules(self) -> dict[str, Schedule]:
        return {name: x for name, x in self.given.items() if isinstance(x, Schedule)}

    def given_at(self, t: Tensor | float) -> Given:
        return {
            name: x.at(float(t)) if isinstance(x, Schedule) else x for name, x in self.given.items()
        }

    def at(self, t: Tensor | float) -> Equation:
        return Equation.of(self.given_at(t), self.dimension, self.schedules)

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
        return Equation.of(given, self.coefficients.dimension, self.coefficients.schedules)

    @cached_property
    def frozen(self) -> Equation:
        """The constant equation that stands for a step: the middle one, with the mean friction."""
        middle = self.at(1 / 2)
        if "friction" not in self.coefficients.schedules:
            return middle
        mean = middle.friction.times(0.0)
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            names = "friction", "mass", "inverse_mass", "position_rate"
            given = self.coefficients.given_along(self.time_at((1 + node) / 2), names)
            mean = mean.plus(equation.friction(given), weight / 2)
        return middle._replace(friction=mean)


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
