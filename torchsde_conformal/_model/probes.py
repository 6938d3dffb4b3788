"""Checks, before a run, that autograd's derivatives and the user's promises can be trusted."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._noise.scatter import scatter
from .field import Field, Time
from .graphs import pull_back

_GRAPH_CUTTERS = {"detach", "detach_", "data", "item", "tolist", "__float__", "tensor", "grad"}


@torch.enable_grad()
def check_derivatives(
    field: Field, t: Time, q: Tensor, *, needs_jacobian: bool, solves_each_path: bool = False
) -> bool:
    """Refuse a function whose derivatives autograd would miss.

    Returns whether the function holds tensors of its own that require a gradient.
    """
    if not (field.is_potential or needs_jacobian):
        return field(t, q.detach()).requires_grad

    watch = _CutWatch()
    try:
        local = replace(field, function=watch.around(field.function)).near(t, q.detach())
    except RuntimeError as error:
        if "numpy() on Tensor that requires grad" in str(error):
            raise ValueError(_cut_off(field)) from error
        raise
    if needs_jacobian:
        first_path_only = torch.cat([1 + scatter(q[:1], seed=1) / 2, torch.zeros_like(q[1:])])
        try:
            response = local.jacobian(first_path_only)
        except RuntimeError as error:
            raise ValueError(_no_jacobian(field, f"autograd says: {error}")) from error
        if solves_each_path and (response[1:].abs() > 0).any():
            raise ValueError(
                f"`{field.name}` couples the paths of the batch: moving the first changes the "
                "force on others, and this method solves for each path alone. Put batch "
                "normalisation in .eval() mode, keep interacting particles in one path with "
                '`shape=`, or use method="conformal4".'
            )

    # Finite differences cost many evaluations, so only a suspect function pays for them.
    if watch.saw_cut:
        if _misses_slope(lambda x: field.evaluate(t, x), q):
            raise ValueError(_cut_off(field))
        if field.is_potential and needs_jacobian and _misses_slope(lambda x: field(t, x), q):
            raise ValueError(_no_jacobian(field, "its force changes in a way autograd cannot see"))
    return local.is_tracked


@torch.no_grad()
def check_promise(promise: str, field: Field, times: tuple[Time, Time], q: Tensor) -> None:
    """Refuse `hessian="diagonal"` or `"constant"` if it fails at the start or around it."""
    direction = 1 + scatter(q, seed=1) / 2
    at_start = field.near(times[0], q).jacobian(direction)
    points = [(times[0], q), *((times[1], point) for point, _ in _points_around(q))]
    for t, point in points:
        share = q.new_zeros(1)
        with _may_leave_domain():
            local = field.near(t, point)
            found, expected = local.jacobian(direction), at_start
            if promise == "diagonal":
                expected = local.jacobian(torch.ones_like(q)) * direction
            share = _size(found - expected) / torch.maximum(_size(found), _size(expected))
        if (share > torch.finfo(q.dtype).eps ** 0.5).any():
            raise ValueError(
                f"`hessian={promise!r}` is not true of this {field.name}: its Hessian is off by "
                f"a relative {share.nan_to_num().max():.2g}. Leave `hessian` out."
            )


def _cut_off(field: Field) -> str:
    if not field.is_potential:
        return _no_jacobian(field, "it depends on q, but is cut off from autograd")
    return (
        "`potential` depends on q, but is cut off from autograd (by detach, no_grad or NumPy), "
        "so its gradient would be wrong. Write it in torch operations, or pass the force itself "
        "as `force=`."
    )


def _no_jacobian(field: Field, reason: str) -> str:
    derivative = "second derivative" if field.is_potential else "derivative"
    return (
        f"`{field.name}` has no {derivative} in autograd ({reason}). Write it in differentiable "
        'torch operations, or use method="baoab", which needs none unless you train through it.'
    )


class _CutWatch(TorchFunctionMode):
    """Notices the calls that can hide a dependence from autograd."""

    saw_cut = False

    def around(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def watched(*args: Tensor) -> Tensor:
            with self:
                value = function(*args)
            self.saw_cut |= isinstance(value, Tensor) and not value.requires_grad
            return value

        return watched

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_property = func.__name__ == "__get__"
        name = func.__self__.__name__ if is_property else func.__name__
        # The forward of a custom autograd.Function runs with gradients off, so it counts too.
        self.saw_cut |= name in _GRAPH_CUTTERS or not torch.is_grad_enabled()
        return func(*args, **(kwargs or {}))


def _misses_slope(function: Callable[[Tensor], Tensor], q: Tensor) -> bool:
    """Whether `function` has a steady slope somewhere near `q` that autograd gets wrong."""
    eps = torch.finfo(q.dtype).eps
    for centre, distance in _points_around(q):
        shift = eps ** (1 / 3) * distance * (1 + scatter(q, seed=1) / 2)
        with _may_leave_domain():
            (low, low_slope), (middle, _), (high, high_slope) = (
                _value_and_slope(function, centre + side * shift, shift) for side in (-1, 0, 1)
            )
            rise, predicted = high - low, low_slope + high_slope
            # Kinks, ripples and rounding noise all fail this, and so prove nothing.
            steady = (
                ((high - 2 * middle + low).abs() < 0.05 * rise.abs())
                & ((high_slope - low_slope).abs() <= 0.05 * rise.abs())
                & (rise.abs() > 100 * eps * middle.abs())
            )
            wrong = steady & ((rise - predicted).abs() > 0.1 * rise.abs())
            if wrong.sum() > steady.sum() / 2:
                return True
    return False


def _value_and_slope(
    function: Callable[[Tensor], Tensor], q: Tensor, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """A fixed mixture of the components of `function`, and its derivative along `shift`."""
    point = q.detach().requires_grad_()
    value = function(point).reshape(len(q), -1)
    weights = 1 + scatter(value, seed=2) / 2
    slope = pull_back(value, point, weights, create_graph=False)
    return (weights * value.detach()).sum(-1), (slope * shift).sum(-1)


def _points_around(q: Tensor) -> Iterator[tuple[Tensor, float]]:
    """Generic points at many distances from `q`, since the user's unit of length is unknown."""
    q = q.detach()
    extent = q.abs().max().item() if q.numel() else 0.0
    direction = scatter(q, seed=0)
    direction = (direction + direction.sign()) / 2  # so that no coordinate stays near q
    for distance in (0.1 * extent, 1e-9, 1e-6, 1e-3, 1.0):
        if distance > 1e-4 * extent:
            yield q + distance * direction, distance


def _may_leave_domain() -> contextlib.AbstractContextManager[None]:
    # A function may refuse a point that we made up; that says nothing about the run.
    return contextlib.suppress(Exception)


def _size(x: Tensor) -> Tensor:
    return x.abs().amax(-1)
