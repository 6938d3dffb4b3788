"""What the implicit methods rely on: independent paths, and the promise about the Hessian."""

import torch
from torch import Tensor

from .._model.field import Field, Time
from .jet import couples_paths
from .points import direction, may_leave_domain, points_around


def check_paths_are_apart(field: Field, t: Time, force: Tensor, point: Tensor) -> None:
    """`force` was computed from `point`, the start."""
    q = point.detach()
    weights = direction(q, seed=2)
    is_coupled = len(q) > 1 and couples_paths(force, point, weights)
    if len(q) > 1 and not is_coupled and torch.equal(q[0], q[-1]):
        # A coupling may well vanish where the paths coincide.
        apart = q + (q.abs().max().item() or 1.0) / 10 * direction(q, seed=0)
        with may_leave_domain():
            is_coupled = couples_paths(field(t, apart.requires_grad_()), apart, weights)
    if is_coupled:
        raise ValueError(
            f"`{field.name}` couples the paths of the batch: moving one changes the force on "
            "others, and this method solves for each path alone. Put batch normalisation in "
            ".eval() mode, keep interacting particles in one path with `shape=`, or use "
            'method="conformal4".'
        )


@torch.no_grad()
def check_promise(promise: str, field: Field, times: tuple[Time, Time], q: Tensor) -> None:
    """Refuse `hessian="diagonal"` or `"constant"` if it fails at the start or around it."""
    way = direction(q, seed=1)
    at_start = field.near(times[0], q).jacobian(way)
    for t, point in [(times[0], q), *((times[1], point) for point, _ in points_around(q))]:
        share = q.new_zeros(1)
        with may_leave_domain():
            local = field.near(t, point)
            found, expected = local.jacobian(way), at_start
            if promise == "diagonal":
                expected = local.jacobian(torch.ones_like(q)) * way
            share = _size(found - expected) / torch.maximum(_size(found), _size(expected))
        if (share > torch.finfo(q.dtype).eps ** 0.5).any():
            raise ValueError(
                f"`hessian={promise!r}` is not true of this {field.name}: its Hessian is off by "
                f"a relative {share.nan_to_num().max():.2g}. Leave `hessian` out."
            )


def _size(x: Tensor) -> Tensor:
    return x.abs().amax(-1)
