"""Recognising a quadratic potential."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._model.bound import BoundModel
from ..._modes import solver_modes
from ..._noise.generator import probe_values
from ..problem import Problem
from .jacobian import linearise

# The user's unit of length is unknown.
_DISTANCES = [10.0 ** (power / 2) for power in range(-24, 25)]


class AffineGradient(NamedTuple):
    """`∇F(q) = offset + stiffness q`, for each path."""

    offset: Tensor
    stiffness: Tensor

    def __call__(self, q: Tensor) -> Tensor:
        return self.offset + (self.stiffness @ q[:, :, None])[:, :, 0]


def stated_model(subject: Problem) -> BoundModel:
    model = subject.model
    return model if isinstance(model, BoundModel) else model.linear_part


def affine_gradient(subject: Problem) -> AffineGradient:
    """Read off the gradient, and refuse it unless it holds near and far from `y0` and zero."""
    _refuse_additions(subject)
    subject.check(needs_jacobian=True)
    model, y0 = stated_model(subject), subject.y0
    field, start = model.field, model.time_like.new_zeros(())
    with solver_modes(y0.device):
        q0 = model.layout.q_of(y0).clone()
        # Not at zero, where autograd fails on a square that is written with a norm.
        _, stiffness = linearise(lambda q: field(start, q), probe_values(q0, seed=0))
        gradient = AffineGradient(field(start, torch.zeros_like(q0)), stiffness)
        size = AffineGradient(gradient.offset.abs(), stiffness.abs())
        tolerance = torch.finfo(y0.dtype).eps ** 0.5
        for seed, distance in enumerate(_DISTANCES):
            shift, t = distance * probe_values(q0, seed), start + subject.t1 * (0.618 * seed % 1)
            for q in (shift, q0 - shift):
                found, expected, scale = field(t, q), gradient(q), size(q.abs())
                fits = ((found - expected).abs() <= tolerance * scale) | scale.isinf()
                if not fits.all():
                    at = tuple((~fits).nonzero()[0])
                    raise ValueError(
                        f"linear_moments needs a quadratic potential, but this `{field.name}` "
                        f"gives the force {-found[at]:.9g} at a coordinate of {q[at]:.3g}, where a "
                        f"linear one would be {-expected[at]:.9g}. Use `compare` for other models."
                    )
            if subject.model.is_plain:
                _check_structure(subject, t, distance * probe_values(y0, seed))
    return gradient


def _refuse_additions(subject: Problem) -> None:
    model = subject.model
    additions = {
        "`time_dependent=True`": model.field.is_driven and not model.is_plain,
        "a coefficient that changes in time": model.coefficients.schedules,
        "a coefficient that depends on the position": model.coefficients.of_position,
        "an extra force": isinstance(model, BoundModel) and model.extra_force,
        "integrals": model.layout.integrals,
    }
    for name, is_present in additions.items():
        if is_present:
            raise ValueError(
                "linear_moments needs a quadratic potential that does not change in time, linear "
                f"friction and nothing more, got {name}. Use `expectation` for such a model."
            )


def _check_structure(subject: Problem, t: Tensor, y: Tensor) -> None:
    """The structure of a plain model is a guess, so compare it with `f` and `g`."""
    model, stated = subject.model, stated_model(subject)
    noise = probe_values(y.new_empty(len(y), model.channels.count), seed=0)
    used = noise[:, list(stated.channels.used or range(model.channels.count))]
    for name, found, expected in (
        ("f", model.f(t, y), stated.f(t, y)),
        ("g", model.g_prod(t, y, noise), stated.g_prod(t, y, used)),
    ):
        allowed = torch.finfo(y.dtype).eps ** 0.5 * expected.abs().amax(-1, keepdim=True)
        if ((found - expected).abs() > allowed).any():
            raise ValueError(
                f"linear_moments needs a linear model, but `{name}` is another at t={float(t):.3g} "
                f"and states of size {y.abs().max():.3g}. Use `expectation` for such a model."
            )
