"""Whether a force is a gradient, by differences, since it may have no derivative in autograd."""

import torch
from torch import Tensor

from .._model.bound import BoundModel
from .._model.calls import direction, extent_of
from .._model.coefficients import EXACT, converted

_LARGEST_MATRIX = 256


def is_gradient(model: BoundModel, t0: float, y0: Tensor) -> bool:
    """A plain model may have velocities, whose rate is a gradient only times the masses."""
    t, q = model.time_like.new_tensor(t0), model.layout.q_of(y0.detach())
    extent, eps = extent_of(q) or 1.0, torch.finfo(q.dtype).eps
    points = [q + extent / 16 * direction(q, seed) for seed in (0, 1)]

    def slope(point: Tensor, way: Tensor) -> Tensor:
        shift = eps ** (1 / 3) * extent * way
        rise = model.field(t, point + shift) - model.field(t, point - shift)
        return converted(rise[0], EXACT)

    u, v = direction(q[:1], seed=2), direction(q[:1], seed=3)
    terms = (
        converted(v[0], EXACT) * slope(points[0], u),
        converted(u[0], EXACT) * slope(points[0], v),
    )
    tolerance = 100 * eps ** (2 / 3)
    if (terms[0] - terms[1]).sum().abs() <= tolerance * terms[0].norm():
        return True
    if model.field.label is None or q.shape[1] > _LARGEST_MATRIX:
        return False
    units = torch.eye(q.shape[1], dtype=q.dtype, device=q.device)
    jacobians = [torch.stack([slope(x, unit) for unit in units], dim=1) for x in points]
    rate = model.coefficients.at(t0).inverse_mass.as_matrix(q.shape[1])[0]
    return _are_symmetric_with_masses(torch.stack([*jacobians, rate]), tolerance)


def _are_symmetric_with_masses(matrices: Tensor, tolerance: float) -> bool:
    """Whether some positive `m` gives `mᵢ Aᵢⱼ = mⱼ Aⱼᵢ` in each of the `matrices`."""
    matrices = matrices / matrices.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
    squares = torch.diag(matrices.square().sum((0, 2))) - (matrices * matrices.mT).sum(0)
    values, vectors = torch.linalg.eigh(squares)
    solutions = vectors[:, values <= tolerance**2 + 1e-14]
    masses = solutions @ solutions.sum(0)
    return bool((masses > 1e-8).all())
