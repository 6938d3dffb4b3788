"""Reading `M`, `Γ` and `σ` off a model, from its response to given velocities and noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._model.bound import Columns, Layout, as_index
from .._model.calls import probe_direction
from .._model.equation import Linear
from .._model.varying import Schedule
from .probes import Prober, Probes, agree, finite
from .roles import WIDEST_DENSE

# Multiples of a typical speed. At the fastest, rounding in the force no longer blurs the friction.
_MODERATE, FAST = 32.0, 2.0**20
# A slope that only approximates the drift is rounded, so that it does not depend on the start.
_ROUGH = 2.0**-8
_SAMPLED_ELEMENTS, _MOST_SAMPLED_ELEMENTS = 2**18, 2**24


class Form(NamedTuple):
    """How one of `M`, `Γ` and `σ` is represented."""

    is_dense: bool = False
    varies: bool = False  # in time
    is_exact: bool = True  # whether the model is linear in this way


class DriftReader(NamedTuple):
    """Results have a first axis for the rates of the positions and of the momenta: `M` and `-Γ`."""

    prober: Prober
    layout: Layout
    speed: Tensor  # (1, d): typical of each velocity
    terms: Tensor  # (2, 1, d): the size of the terms in each rate

    @staticmethod
    def of(prober: Prober, layout: Layout, scale: Tensor, terms: Tensor) -> "DriftReader":
        speed = layout.p_of(scale)
        return DriftReader(prober, layout, speed + (speed == 0), _parts(layout, terms))

    def rates(self, t: Tensor, y: Tensor, multiple: Tensor | float) -> Tensor:
        """At `y`, but with that multiple of the typical velocities."""
        q, _, z = self.layout.split(y)
        moved = self.layout.join(q, (multiple * self.speed).expand_as(q), z)
        return _parts(self.layout, self.prober.f(t, moved))

    def slopes(
        self, t: Tensor, y: Tensor, direction: Tensor | float, *factors: float
    ) -> tuple[Tensor, ...]:
        """The rates at a typical velocity, and their secants from there along `direction`."""
        base = self.rates(t, y, 1.0)
        return base, *((self.rates(t, y, 1 + x * direction) - base) / x for x in factors)

    def read(self, t: Tensor, y: Tensor, is_dense: bool) -> Tensor:
        """`M` and `-Γ` at `y`, from a typical speed wherever a high one gives another slope."""
        base = self.rates(t, y, 1.0)

        def column(direction: Tensor | float) -> Tensor:
            own = finite(self.rates(t, y, 1 + direction) - base)
            with torch.no_grad():
                fast = (self.rates(t, y, 1 + FAST * direction) - base) / FAST
                is_linear = agree(fast, own, self.terms + base.abs() + _largest(own))
            return torch.where(is_linear, fast.detach() + (own - own.detach()), own)

        if not is_dense:
            return column(1.0) / self.speed
        units = torch.eye(self.layout.dimension, dtype=y.dtype, device=y.device)
        return torch.stack([column(unit) for unit in units], dim=-1) / self.speed

    def forms(
        self, probes: Probes, times: np.ndarray, rows: Tensor
    ) -> tuple[list[Form], Tensor, Tensor]:
        """The forms of `M` and `Γ`, the time at which they differ most, and approximate slopes."""
        is_linear, is_dense = self._shape_at(probes.start, probes)
        varies = own_varies = torch.zeros_like(is_linear)
        t = probes.start
        if len(times):
            direction = probe_direction(self.speed, seed=2)

            def read(t: Tensor) -> Tensor:
                return torch.cat(self.slopes(t, rows, direction, 1.0, FAST), dim=-1)

            samples, times = sampled(read, t, times, 6 * rows.numel())
            base, own, fast = samples.chunk(3, dim=-1)
            size, slopes = self.terms + base.abs(), _largest(own)
            is_void = ~base.isfinite()  # a time that the model refuses says nothing

            def in_any_sample(differs: Tensor) -> Tensor:
                return (differs & ~is_void).transpose(0, 1).flatten(1).any(1)

            varies = in_any_sample(~agree(fast, fast[0], (size + size[0]) / FAST + slopes))
            own_varies = in_any_sample(~agree(own, own[0], size + size[0] + slopes))
            is_linear = is_linear & ~in_any_sample(~agree(own, fast, size + slopes))
            if (varies & is_linear).any():
                t = t.new_tensor(
                    times[int(finite(fast - fast[0]).abs().flatten(1).amax(1).argmax())]
                )
                is_linear_then, is_dense_then = self._shape_at(t, probes)
                is_linear, is_dense = is_linear & is_linear_then, is_dense | is_dense_then
        flags = torch.stack([is_dense & is_linear, varies & is_linear, is_linear], dim=1).tolist()
        rough = 0 * self.terms if is_linear.all() else self._rough(probes, varies, own_varies)
        return [Form(*x) for x in flags], t, rough

    def _shape_at(self, t: Tensor, probes: Probes) -> tuple[Tensor, Tensor]:
        """Whether each part is linear in the velocities, and whether it then needs a matrix."""
        direction = probe_direction(self.speed, seed=2)
        base, own, moderate, fast = self.slopes(t, probes.y0, 1.0, 1.0, _MODERATE, FAST)
        _, mixed = self.slopes(t, probes.first, direction, FAST)
        _, slow_mixed = self.slopes(t, probes.second, direction, 1.0)
        size, slopes = self.terms + base.abs(), _largest(own) + _largest(slow_mixed)
        is_proportional = _everywhere(
            agree(own, fast, size + slopes)
            & agree(moderate, fast, size / _MODERATE + slopes)
            & agree(slow_mixed, mixed, size + slopes)
        )
        is_diagonal = _everywhere(agree(mixed, fast * direction, size / FAST + slopes))
        is_dense = is_proportional & ~is_diagonal & (self.layout.dimension <= WIDEST_DENSE // 2)
        if is_dense.any():
            _, both = self.slopes(t, probes.second, 1 + direction, FAST)
            is_dense &= _everywhere(agree(both, fast + mixed, size / FAST + slopes))
        return (is_proportional & is_diagonal) | is_dense, is_dense

    def _rough(self, probes: Probes, varies: Tensor, own_varies: Tensor) -> Tensor:
        """For a nonlinear drift, a slope that it has everywhere at low or at high speeds.

        Zero would be right too, but this keeps a stiff friction in the exact flow.
        """
        t, signs = probes.start, probe_direction(self.speed, seed=2).sign()
        tiny = 2.0 ** (-7 if t.dtype == self.speed.dtype == torch.float32 else -17)

        def slow_at(y: Tensor, direction: Tensor | float) -> Tensor:
            speed = tiny * direction
            return (self.rates(t, y, speed) - self.rates(t, y, -speed)) / (2 * speed)

        def holds(condition: Tensor) -> Tensor:
            return condition.all(1, keepdim=True)

        slow = slow_at(probes.y0, 1.0)
        _, moderate, fast = self.slopes(t, probes.y0, 1.0, _MODERATE, FAST)
        other_fast = self.slopes(t, probes.first, signs / 2, FAST)[1] * 2 * signs
        others = torch.stack([slow_at(probes.first, signs), slow_at(probes.second, 1.0)])
        has_slow = holds(((others - slow).abs() <= _ROUGH / 16 * slow.abs()).all(0))
        has_slow &= ~own_varies[:, None, None]
        has_fast = holds((other_fast - fast).abs() <= _ROUGH * fast.abs()) & ~varies[:, None, None]
        # A slope that is too large is harmful, and one that is too small is not.
        weaker = torch.where(has_slow & (slow.abs() < fast.abs()), slow, fast)
        has_slow &= holds(moderate * slow >= 0.75 * slow * slow)
        slope = torch.where(has_fast, weaker, torch.where(has_slow, slow, 0)) / self.speed
        fraction, exponent = torch.frexp(finite(slope))
        return torch.ldexp((fraction / _ROUGH).round() * _ROUGH, exponent)

    def simplified(self, part: int, value: Tensor) -> Linear:
        """`value`, stored once for all paths or all coordinates if they agree."""
        if value.ndim == 3:
            size = _largest(value.abs() * self.speed).amax(-1) + self.terms[part] / FAST
            is_shared = agree(value, value[:1], size[..., None] / self.speed).all()
            return Linear.dense(value[:1] if is_shared else value)
        size = value.abs() + self.terms[part] / (FAST * self.speed)
        real = len(self.layout.momenta) if part else self.layout.dimension
        if agree(value, value[:1], size).all():
            value = value[:1]
        is_scalar = agree(value, value[:, :1], size + size[:, :1])[:, :real].all()
        return Linear(value[:, :1] if is_scalar else value)


class NoiseReader(NamedTuple):
    """The noise on the momenta. Each has a channel of its own, unless the map is dense."""

    prober: Prober
    layout: Layout
    channels: Columns
    is_dense: bool

    @staticmethod
    def of(prober: Prober, layout: Layout, times: list[Tensor], y: Tensor) -> "NoiseReader":
        dynamics, own = prober.dynamics, list(layout.momenta)
        count = dynamics.channels
        if dynamics.is_diagonal:
            return NoiseReader(prober, layout, own, False)
        if count in (dynamics.width, len(own)):
            reader = NoiseReader(prober, layout, own if count != len(own) else range(count), False)
            noise = dynamics.sample_noise[:, as_index(reader.channels)]
            pairs = ((reader.read(t, y), layout.p_of(prober.kick(t, y))) for t in times)
            real = slice(len(own))
            if all(agree(x[:, real] * noise, kick[:, real]).all() for x, kick in pairs):
                return reader
        return NoiseReader(prober, layout, range(count), True)

    def read(self, t: Tensor, y: Tensor) -> Tensor:
        dynamics, layout = self.prober.dynamics, self.layout
        if self.is_dense:
            matrix = self.prober.call(lambda t, y: dynamics.g(t, y).flatten(1), t, y)
            if matrix.shape[1] != dynamics.width * dynamics.channels:  # it was refused
                return y.new_zeros(len(y), layout.dimension, dynamics.channels)
            return finite(layout.p_of(matrix.unflatten(1, (dynamics.width, -1)).mT).mT)
        ones = y.new_zeros(1, dynamics.channels)
        ones[:, as_index(self.channels)] = 1
        return finite(layout.p_of(self.prober.call(dynamics.g_prod, t, y, ones)))

    def simplified(self, value: Tensor) -> Linear:
        value = value[:1] if agree(value, value[:1]).all() else value
        if self.is_dense:
            return Linear.dense(value)
        return Linear(value[:, :1] if agree(value, value[:, :1]).all() else value)


def sampled(
    read: Callable[[Tensor], Tensor], start: Tensor, times: np.ndarray, size: int
) -> tuple[Tensor, np.ndarray]:
    """`read` at the start and at as many of the `times` as is affordable, and those times."""
    stride = -(-len(times) * size // _MOST_SAMPLED_ELEMENTS)
    times = np.append(float(start), times[:: max(1, stride)])
    schedule = Schedule(lambda t: Linear(read(t)), start, 0)
    chunks = np.array_split(times, min(len(times), -(-len(times) * size // _SAMPLED_ELEMENTS)))
    return torch.cat([schedule(chunk).scale for chunk in chunks]), times


def _parts(layout: Layout, rates: Tensor) -> Tensor:
    return torch.stack([layout.q_of(rates), layout.p_of(rates)])


def _largest(x: Tensor) -> Tensor:
    """The largest magnitude over the paths, which lie along the last axis but one."""
    return finite(x.abs()).amax(-2, keepdim=True)


def _everywhere(condition: Tensor) -> Tensor:
    return condition.flatten(1).all(1)
