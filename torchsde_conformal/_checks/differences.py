"""Holding autograd's derivatives against differences of the function's own values."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._autograd import partial_gradients
from .._model.field import Field, Time
from .._modes import substituting
from .jet import Derivative, couples_paths, jet
from .needs import Needs
from .points import direction, extent_of, may_leave_domain, points_around
from .slopes import Finding, Sample, find_wrong_slope

# The narrowest window, in roundings of q.
_FINEST = 16
_NEXT_TO_ZERO = 1e-3


@dataclass(frozen=True)
class Differences:
    field: Field
    needs: Needs
    t: Time
    q: Tensor
    eps: float  # of the coarsest dtype that the function works in
    trained: Sequence[Tensor]  # held tensors whose derivatives are in doubt as well

    def check_positions(self) -> None:
        """Refuse a derivative in q, or a mixed one, that is wrong somewhere around the start."""
        for centre, distance in points_around(self.q):
            finding, pools = self._look_at(centre, distance)
            # A fault is found again close by, and an unlucky rounding is not.
            nearby = (centre + distance / 8 * direction(centre, seed) for seed in (4, 5))
            if finding.wrong is not None and all(
                self._look_at(point, distance)[0].wrong is not None for point in nearby
            ):
                if self._overflows(self.q + 5 * (centre - self.q)):
                    return
                raise self._refusal(self._samples(centre, pools), finding.wrong)
            # Beyond the period of a box, every window would hold many jumps. Those that are
            # found next to zero may be roundings, which say nothing about larger distances.
            if finding.has_steps and distance > max(extent_of(self.q), _NEXT_TO_ZERO):
                return

    def check_parameters(self) -> None:
        """Refuse a first derivative in the trained tensors that is wrong."""
        for centre, _ in points_around(self.q):
            finding = Finding(None, has_steps=False)
            with may_leave_domain():
                slope = self._slopes_in_trained(self._mixed(self._call(centre)[0])).sum()
                line = functools.partial(self._along_trained, centre, slope)
                finding = find_wrong_slope(line, 2**-6, _FINEST * self.eps)
            if finding.wrong is not None:
                raise self.needs.cut_off_from_parameter(1)

    def _look_at(self, centre: Tensor, distance: float) -> tuple[Finding, bool]:
        """Also tells whether the paths are coupled, so that only their sum can be checked."""
        with may_leave_domain():
            pools = len(centre) > 1 and couples_paths(*self._call(centre), self._weights)
            finest = _FINEST * torch.finfo(centre.dtype).eps * extent_of(centre)
            line = functools.partial(self._along_q, centre, pools)
            return find_wrong_slope(line, distance / 4, finest), pools
        return Finding(None, has_steps=False), False

    def _overflows(self, q: Tensor) -> bool:
        """Derivatives overflow sooner than values, as those of `log cosh q` do."""
        with may_leave_domain():
            return bool(self._call(q)[0].isinf().any())
        return False

    @cached_property
    def _way(self) -> Tensor:
        return direction(self.q, seed=1)

    @cached_property
    def _weights(self) -> Tensor:
        return direction(self.q, seed=2)

    @cached_property
    def _shifts(self) -> list[Tensor]:
        """A direction for each trained tensor, in its own units."""
        sizes = [x.detach().abs().mean().item() or 1.0 for x in self.trained]
        return [size * direction(x, seed=3) for x, size in zip(self.trained, sizes, strict=True)]

    def _call(self, q: Tensor) -> tuple[Tensor, Tensor]:
        point = q.detach().requires_grad_()
        return self.field.evaluate(self.t, point), point

    def _along_q(self, centre: Tensor, pools: bool, s: float) -> Sample:
        samples = self._samples(centre + s * self._way, pools)
        return Sample(*map(torch.cat, zip(*samples, strict=True)))

    def _samples(self, q: Tensor, pools: bool) -> list[Sample]:
        """One for each order in q, and then one for each mixed derivative."""
        derivatives = jet(*self._call(q), self._way, self._weights, self.needs)
        extents = _exact(q).abs().amax(-1, keepdim=True)
        samples, floor = [], torch.zeros_like(extents)
        for derivative in derivatives:
            # One that has cancelled to nearly nothing keeps the rounding of the lower ones.
            floor = floor.maximum(_exact(derivative.slope).abs().amax(-1, keepdim=True))
            samples.append(self._sample(derivative, extents, floor, pools))
            floor = floor / extents
        for value, slope, is_summed in derivatives[:-1] if self.trained else ():
            # The derivative in a parameter must change with q as the slope does with the parameter.
            weights = 1 if is_summed else self._weights
            value, slope = (self._slopes_in_trained(weights * x)[None] for x in (value, slope))
            mixed = Derivative(value, slope, is_summed=False)
            samples.append(self._sample(mixed, extents.max(), slope.abs(), pools))
        return samples

    def _sample(
        self, derivative: Derivative, extents: Tensor, floor: Tensor, pools: bool
    ) -> Sample:
        value, slope = _exact(derivative.value), _exact(derivative.slope)
        # Rounding q moves the value too.
        own, inherited, floor = value.abs(), extents * slope, floor.expand_as(slope)
        if derivative.is_summed:
            axes = (0, 1) if pools else (1,)
            value, slope, own = value.sum(axes), slope.sum(axes), own.sum(axes)
            inherited, floor = (torch.linalg.vector_norm(x, dim=axes) for x in (inherited, floor))
        errors = self.eps * (own + inherited.abs()), self.eps * floor
        return Sample(*(x.flatten() for x in (value, slope, *errors)))

    def _along_trained(self, centre: Tensor, slope: Tensor, s: float) -> Sample:
        moved = {x: x + s * shift for x, shift in zip(self.trained, self._shifts, strict=True)}
        function = substituting(self.field.function, lambda x: moved.get(x, x))
        field = self.field._replace(function=function)
        terms = _exact(self._mixed(field.evaluate(self.t, centre.detach().requires_grad_())))
        rounding = self.eps * (terms.abs().sum() + slope.abs())
        return Sample(terms.sum()[None], slope[None], rounding[None], rounding[None])

    def _mixed(self, value: Tensor) -> Tensor:
        return value if self.needs.is_potential else value * self._weights

    def _slopes_in_trained(self, terms: Tensor) -> Tensor:
        """The slope of the sum of `terms` along each trained tensor's shift."""
        gradients = partial_gradients([terms], [torch.ones_like(terms)], self.trained)
        pairs = zip(gradients, self._shifts, strict=True)
        return torch.stack([_exact(0 * x if g is None else g * x).sum() for g, x in pairs])

    def _refusal(self, samples: list[Sample], position: int) -> ValueError:
        ends = itertools.accumulate(len(sample.value) for sample in samples)
        order = 1 + sum(end <= position for end in ends)
        if order <= self.needs.order:
            return self.needs.cut_off(order)
        return self.needs.cut_off_from_parameter(order - self.needs.order + 1)


def _exact(x: Tensor) -> Tensor:
    return x.detach().cpu().double()
