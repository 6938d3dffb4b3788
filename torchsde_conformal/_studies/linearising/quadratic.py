"""Recognising a quadratic potential."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._binding import bind
from ..._model.modes import solver_modes
from ..._model.sde import LangevinSDE
from ..._noise.scatter import scatter
from ..binding import check_jacobian
from .jacobian import linearise

# The user's unit of length is unknown.
_DISTANCES = [10.0 ** (power / 2) for power in range(-24, 25)]


class AffineGradient(NamedTuple):
    """`∇F(q) = offset + stiffness q`, for each path."""

    offset: Tensor
    stiffness: Tensor

    def __call__(self, q: Tensor) -> Tensor:
        return self.offset + (self.stiffness @ q[:, :, None])[:, :, 0]


def affine_gradient(sde: LangevinSDE, y0: Tensor) -> AffineGradient:
    """Read off the gradient, and refuse it unless it holds near and far from `y0` and zero."""
    if sde.time_dependent:
        raise ValueError(
            "linear_moments needs a quadratic potential that does not change in time, got "
            "`time_dependent=True`. Sample the moments with `sdeint` or `compare`."
        )
    check_jacobian(sde, y0)
    field = bind(sde, y0).field
    with solver_modes(y0.device):
        q0 = y0.chunk(2, dim=1)[0].clone()
        origin = torch.zeros_like(q0)
        # Not at zero, where autograd fails on a square that is written with a norm.
        _, stiffness = linearise(lambda q: field(None, q), scatter(q0, seed=0))
        gradient = AffineGradient(field(None, origin), stiffness)
        size = AffineGradient(gradient.offset.abs(), stiffness.abs())
        tolerance = torch.finfo(y0.dtype).eps ** 0.5
        for seed, distance in enumerate(_DISTANCES):
            shift = distance * scatter(q0, seed)
            for q in (shift, q0 - shift):
                found, expected, scale = field(None, q), gradient(q), size(q.abs())
                fits = ((found - expected).abs() <= tolerance * scale) | scale.isinf()
                if not fits.all():
                    at = tuple((~fits).nonzero()[0])
                    raise ValueError(
                        f"linear_moments needs a quadratic potential, but this `{field.name}` "
                        f"gives the force {-found[at]:.9g} at a coordinate of {q[at]:.3g}, where a "
                        f"linear one would be {-expected[at]:.9g}. Use `compare` for other models."
                    )
    return gradient
