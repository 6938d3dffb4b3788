"""Holding a recognised model against the real `f` and `g`, on the run's own states.

A parameter that starts at zero may add a term which the structure has no place for. Its value is
zero, but not its gradient. So in training, what the audit finds is also added to the state, with
its value taken away.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._containers import mapped
from .._model.bound import BoundModel
from .._model.coefficients import converted
from .._model.course import Course
from .._model.equation import Equation
from .._model.layout import Columns, as_index
from .._model.linear import Linear
from .._modes import all_values, untransformed
from .._schemes.scheme import State
from .dynamics import Dynamics
from .probes import TOLERANCE


class Evidence(NamedTuple):
    """Sums over the steps, for each path and column. Rounding errors add up like these too."""

    mismatch: Tensor  # of `f`
    size: Tensor
    noise: Tensor  # the mismatch of `g` beyond its rounding
    control: Tensor | None  # `f - h`


class Verdict(NamedTuple):
    """The columns in which the hypothesis fails."""

    drift: set[int]
    noise: set[int]
    control: set[int]


class Expected(NamedTuple):
    inverse_mass: Linear
    damping: Linear  # minus the friction
    kick: Tensor
    slack: Tensor  # of `kick`


class Weights(NamedTuple):
    at_end: Expected
    half: Tensor | None
    sigmas: tuple[Linear, Linear] | None  # at the start and at the end


@dataclass(frozen=True)
class Audit:
    dynamics: Dynamics
    model: BoundModel  # as it is believed to be
    channels: Columns  # those that the scheme reads
    sizes: Tensor  # of the terms in each rate, near the start
    trains_drift: bool
    trains_noise: bool

    def weights(self, course: Course) -> Weights:
        end = course.at(1)
        sigmas = (course.at(0).sigma, end.sigma) if self.trains_noise else None
        return Weights(self._expected(end), course.h / 2 if self.trains_drift else None, sigmas)

    def opened(self, t: Tensor, state: State) -> State:
        zeros = state.q.new_zeros(len(state.q), self.dynamics.width)
        empty = Evidence(zeros, self.sizes, zeros, zeros if self.dynamics.logqp else None)
        expected = converted(self._expected(self.model.coefficients.at(t)), state.q)
        return self._examined(t, state._replace(evidence=empty), expected)

    def audited(
        self,
        step: Callable[[State, int], State],
        state: State,
        weights: Weights,
        ends: Any,
        W: Tensor,
    ) -> State:
        start = state
        if weights.half is not None:
            state = self._moved(state, weights.half * state.residual)
        if weights.sigmas is not None:
            share = 1.0 if self.dynamics.sde.sde_type == "ito" else 0.5
            state = self._moved(
                state, share * self._kick_residual(ends[0], start, weights.sigmas[0], W)
            )
        state = self._examined(ends[1], step(state, len(self.channels)), weights.at_end)
        if weights.sigmas is not None and share < 1:
            state = self._moved(
                state, share * self._kick_residual(ends[1], state, weights.sigmas[1], W)
            )
        return state if weights.half is None else self._moved(state, weights.half * state.residual)

    def verdict(self, evidence: Evidence) -> Verdict:
        mismatch, size, noise, control = mapped(all_values, evidence)

        def columns(is_marked: Tensor) -> set[int]:
            return set(is_marked.flatten(0, -2).any(0).cpu().nonzero()[:, 0].tolist())

        with untransformed():
            # A rate may be the small difference of larger terms, but hardly in most paths at once.
            typical = size.nan_to_num(0, 0, 0).median(-2, keepdim=True).values
            allowed = TOLERANCE * torch.finfo(size.dtype).eps * (size + typical)
            controlled = set() if control is None else columns(control > allowed)
            return Verdict(columns(mismatch > allowed), columns(noise > 0), controlled)

    def _expected(self, equation: Equation) -> Expected:
        noise = converted(self.dynamics.sample_noise, equation.sigma.scale)[
            0, as_index(self.channels)
        ]

        def kick(sigma: Linear, noise: Tensor) -> Tensor:
            p = sigma.scale * (noise if sigma.matrix is None else sigma.matrix @ noise)
            return self.model.layout.join(torch.zeros_like(p), p)

        sigma = mapped(Tensor.detach, equation.sigma)
        size = kick(mapped(torch.abs, sigma), noise.abs())
        slack = TOLERANCE * torch.finfo(self.sizes.dtype).eps * size
        return Expected(
            equation.inverse_mass, equation.friction.times(-1.0), kick(sigma, noise), slack
        )

    def _examined(self, t: Tensor, state: State, expected: Expected) -> State:
        model, dynamics, (q, p) = self.model, self.dynamics, state[:2]
        y = model.layout.join(q, p, state.z)
        rate = dynamics.f(t, y)
        if model.extra_force is None:
            force = expected.damping(p) - (model.field(t, q) if state.f is None else state.f)
        else:  # which takes all that is left, but cannot see the integrals
            force = model.layout.p_of(
                rate if state.z is None else dynamics.f(t, model.layout.join(q, p))
            )
        residual = rate - model.layout.join(expected.inverse_mass(p), force, state.z_rate)
        with torch.no_grad():
            mismatch, size, noise, control = state.evidence
            evidence = Evidence(
                mismatch + residual.abs(),
                size + rate.abs(),
                noise + ((dynamics.sample_kick(t, y) - expected.kick).abs() - expected.slack),
                None if control is None else control + (rate - dynamics.h(t, y)).abs(),
            )
        kept = residual - residual.detach() if self.trains_drift else None
        return state._replace(evidence=evidence, residual=kept)

    def _kick_residual(self, t: Tensor, state: State, sigma: Linear, W: Tensor) -> Tensor:
        layout, noise = self.model.layout, W.sum(0)
        kick = sigma(noise[:, : len(self.channels)])
        found = self.dynamics.g_prod(
            t, layout.join(*state[:2], state.z), noise[:, self._user_order]
        )
        residual = found - layout.join(torch.zeros_like(kick), kick)
        return residual - residual.detach()

    def _moved(self, state: State, change: Tensor) -> State:
        q, p, z = self.model.layout.split(change)
        return state._replace(q=state.q + q, p=state.p + p, z=None if z is None else state.z + z)

    @cached_property
    def _user_order(self) -> slice | Tensor:
        """Where each of the user's channels is among those that a step is given."""
        used = self.model.channels.used or range(self.model.channels.count)
        return as_index(np.unique(used, return_index=True)[1].tolist())
