"""Reading a linear coefficient off the model, by its response to given velocities or noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._containers import mapped
from .._model.layout import Columns, Layout, as_index
from .._model.linear import Linear
from .._model.probing import direction, may_leave_domain
from .dynamics import Dynamics
from .probes import Probes, differs
from .roles import WIDEST_DENSE

# At so many times the usual speed, the rounding of the force no longer blurs the friction.
_FAST = 2.0**20
_SLOW = 2.0**-10
_CONSISTENT_WITHIN = 0.01


class Form(NamedTuple):
    is_dense: bool
    varies: bool  # in time
    takes_one_row: bool  # so that the model holds nothing for each path
    is_shared: bool  # by the paths
    is_scalar: bool


@dataclass(frozen=True)
class Reader:
    """`respond(t, y, x)` gives two terms whose sum is the coefficient applied to `x`."""

    respond: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor | None]]
    inputs: int  # the width of `x`
    real: int  # how many of the results are no padding
    sample: Tensor  # an `x` of the usual size
    amplitude: float = 1.0  # the size of `x` for a reading, a power of two
    matrix: Callable[[Tensor, Tensor], Tensor] | None = None  # if the model gives it at once

    def raw(self, t: Tensor, y: Tensor, is_dense: bool) -> Linear:
        def response(x: Tensor) -> Tensor:
            term, offset = self.respond(t, y, (self.amplitude * x).expand(len(y), -1))
            return (term if offset is None else term + offset) / self.amplitude

        if not is_dense:
            return Linear(response(y.new_ones(1, self.inputs)))
        if self.matrix is not None:
            return Linear.dense(self.matrix(t, y))
        units = torch.eye(self.inputs, dtype=y.dtype, device=y.device)
        return Linear.dense(torch.stack([response(unit[None]) for unit in units], dim=-1))

    def read(self, t: Tensor, y: Tensor, form: Form) -> Linear:
        scale, matrix = self.raw(t, y[:1] if form.takes_one_row else y, form.is_dense)
        rows = slice(1 if form.is_shared else None)
        if matrix is not None:
            return Linear.dense(matrix[rows])
        return Linear(scale[rows, : self.real].mean(-1, True) if form.is_scalar else scale[rows])

    def form(self, probes: Probes, *, may_be: tuple[bool, ...] = (False, True)) -> Form | None:
        """The simplest that fits at both times, or `None`. `may_be` are values of `is_dense`."""
        for is_dense in may_be:
            if is_dense and self.matrix is None and self.inputs > WIDEST_DENSE // 2:
                break
            with may_leave_domain():
                readings = [self.raw(t, probes.first, is_dense) for t in probes[:2]]
                if all(
                    self._fits(x, t, probes.second) for x, t in zip(readings, probes, strict=False)
                ):
                    return self._simplest(*(x[is_dense] for x in readings), probes, is_dense)  # type: ignore[call-arg, arg-type]
        return None

    def _fits(self, reading: Linear, t: Tensor, y: Tensor) -> bool:
        term, offset = self.respond(t, y, self.sample)
        size = mapped(torch.abs, reading)(self.sample.abs())
        found = term if offset is None else term + offset
        size = size if offset is None else size + offset.abs()
        # A term may be the small difference of larger ones, but hardly in most paths at once.
        size = size + size.nan_to_num(0, 0, 0).median(0).values
        return not (differs(found, reading(self.sample), size) & size.isfinite()).any() and bool(
            size.isfinite().all(1).any()
        )

    def _simplest(self, start: Tensor, later: Tensor, probes: Probes, is_dense: bool) -> Form:
        both = torch.stack([start, later])
        size = both.abs().amax(-1, keepdim=True) if is_dense else both.abs()
        is_shared, takes_one_row = not differs(both, both[:, :1], size).any(), False
        with may_leave_domain():
            alone = self.raw(probes.later, probes.first[:1], is_dense)[is_dense]
            takes_one_row = is_shared and not differs(alone, later[:1], size[1, :1]).any()  # type: ignore[arg-type]
        real = both[..., : self.real]
        is_scalar = not is_dense and not differs(real, real[..., :1]).any()
        varies = bool(differs(start, later, size.amax(0)).any())
        return Form(is_dense, varies, takes_one_row, is_shared, is_scalar)


def rate_reader(dynamics: Dynamics, layout: Layout, probes: Probes) -> Reader:
    def respond(t: Tensor, y: Tensor, p: Tensor) -> tuple[Tensor, None]:
        return layout.q_of(dynamics.f(t, layout.join(layout.q_of(y), p))), None

    sample = layout.p_of(probes.second)
    return Reader(respond, layout.dimension, layout.dimension, sample, _speed(sample))


def friction_reader(dynamics: Dynamics, layout: Layout, probes: Probes) -> Reader:
    def respond(t: Tensor, y: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        q = layout.q_of(y)
        moving, resting = (layout.p_of(dynamics.f(t, layout.join(q, x))) for x in (p, 0 * p))
        return -moving, resting

    sample = layout.p_of(probes.second)
    return Reader(respond, layout.dimension, len(layout.momenta), sample, _FAST * _speed(sample))


def noise_reader(dynamics: Dynamics, layout: Layout, channels: Columns, like: Tensor) -> Reader:
    """Of the noise in `channels`."""
    index = as_index(channels)

    def respond(t: Tensor, y: Tensor, noise: Tensor) -> tuple[Tensor, None]:
        whole = noise.new_zeros(len(noise), dynamics.channels)
        whole[:, index] = noise[:, : len(channels)]
        return layout.p_of(dynamics.g_prod(t, y, whole)), None

    def matrix(t: Tensor, y: Tensor) -> Tensor:
        return layout.p_of(dynamics.g(t, y).mT).mT

    is_all = channels == range(dynamics.channels)
    inputs = len(channels) if is_all else layout.dimension
    sample = direction(like.new_empty(len(like), inputs), seed=2)
    own = matrix if is_all and dynamics.has_matrix else None
    return Reader(respond, inputs, len(layout.momenta), sample, matrix=own)


def steady_friction(reader: Reader, t: Tensor, y: Tensor) -> Linear:
    """Of a drift that is not linear: a slope that it has everywhere at low or at high speeds.

    Any value is right, since the extra force makes up the rest. So it is read at fixed states, and
    a path then depends neither on the other paths nor on how a run is divided.
    """
    friction = y.new_zeros(1, reader.inputs)
    for speed in (_FAST, _SLOW):
        with may_leave_domain():
            slopes = []
            for seed in (0, 1):
                state = direction(y.new_empty(1, y.shape[1]), seed).expand_as(y)
                p = speed * direction(friction, seed + 2).expand(len(y), -1)
                slopes.append(torch.add(*reader.respond(t, state, p)) / p)  # type: ignore[arg-type]
            is_steady = (slopes[0] - slopes[1]).abs() < _CONSISTENT_WITHIN * slopes[0].abs()
            friction = torch.where(is_steady, slopes[0], friction)
    return Linear(friction)


def _speed(p: Tensor) -> float:
    return 2.0 ** int(p.abs().amax(1).median().log2().nan_to_num(0, 0, 0).ceil())
