"""The weights of a run's steps, computed for many at once and in bounded memory."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._containers import LRUCache, mapped, tensors_of
from .._model.course import Course, durations
from .._schemes import systems
from .._schemes.integrator import Integrator, Weights
from .limits import DampingGuard
from .timeline import Span, Timeline

_WINDOW_ELEMENTS = 2**17
_LONGEST_WINDOW = 2**14
# From this many equal steps on, their one set of weights is cheaper than a set for each.
_SHARED_FROM = 256

# Many users take a few steps a call, and the weights would cost more than those.
_shared_between_calls: LRUCache[Weights] = LRUCache(64)


class Weigher:
    def __init__(self, integrator: Integrator, timeline: Timeline, y: Tensor) -> None:
        self.integrator, self.timeline, self.y = integrator, timeline, y
        self.coefficients = integrator.model.coefficients
        self.guard = DampingGuard(integrator.scheme)
        if integrator.scheme.damping_limits is not None and not self.coefficients.schedules:
            self.guard.check(self._course(Span(0, 1, np.array([timeline.longest_step]))))

    @cached_property
    def q(self) -> Tensor:
        return self.integrator.model.layout.q_of(self.y).clone()

    def windows(self, first: int, last: int) -> Iterator[tuple[Span, Weights]]:
        """Cover the steps from `first` to `last`."""
        while first < last:
            equal = min(self.timeline.equal_steps_from(first), last - first)
            if not self.coefficients.schedules and equal >= min(_SHARED_FROM, last - first):
                span = self.timeline.span(first, equal)
            else:
                span = self.timeline.span(first, min(self._longest_window, last - first))
            yield span, self.of(span)
            first += span.count

    def of(self, span: Span) -> Weights:
        if self.coefficients.schedules:
            course = self._course(span)
            self.guard.check(course)
            return self.integrator.weights(course, self.q)
        if len(span.h) == 1:
            key = self._key(span.h.item())
            return _shared_between_calls.get(key, lambda: self._constant(span.h))
        sizes, inverse = np.unique(span.h, return_inverse=True)
        index = torch.from_numpy(inverse)
        return mapped(lambda x: x if len(x) == 1 else x[index], self._constant(sizes))

    def _constant(self, sizes: np.ndarray) -> Weights:
        return self.integrator.weights(self._course(Span(0, 1, sizes)), self.q)

    def _course(self, span: Span) -> Course:
        steps = np.arange(span.first, span.first + span.count)
        return Course(
            self.coefficients,
            lambda fraction: self.timeline.time_at(steps + fraction),
            durations(span.h),
        )

    def _key(self, h: float) -> Any:
        integrator, model = self.integrator, self.integrator.model
        reads_model = model.hypothesis is not None or integrator.system is systems.Inverted
        if reads_model or self.coefficients.fingerprint is None:
            return None
        additions = model.has_additions, model.control is None
        method = integrator.scheme.name, integrator.system, additions
        return method, self.coefficients.fingerprint, h, self.y.dtype, self.y.device

    @cached_property
    def _longest_window(self) -> int:
        with torch.no_grad():
            *parts, d = equation = self.coefficients.at(self.timeline.knots[0])
        paths = max(len(x) for x in tensors_of(equation))
        if self.integrator.system is systems.Inverted:
            size = len(self.q) * d**2
        elif any(part.matrix is not None for part in parts):
            size = paths * 4 * d * max(d, equation.channels)
        else:
            size = paths * max(part.scale.shape[1] for part in parts)
        size = max(size, 1, *(x.working_size for x in self.coefficients.schedules.values()))
        return min(max(1, _WINDOW_ELEMENTS // size), _LONGEST_WINDOW)
