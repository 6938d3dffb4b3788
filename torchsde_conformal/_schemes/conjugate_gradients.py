"""A matrix-free solve of `(I + ∇f K) x = b`, for a `K` that is diagonal or positive."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._model.equation import Linear
from .._model.field import LocalField
from .._warnings import StabilityWarning, warn
from .scheme import INDEFINITE, UNCONVERGED

Map = Callable[[Tensor], Tensor]

# Any stable step needs about 25 iterations at most. The normal equations square the condition.
_ITERATIONS = 60
_NORMAL_ITERATIONS = 300


def implicit_solve(
    local: LocalField, K: Linear, metric: Linear, b: Tensor
) -> tuple[Tensor, Tensor]:
    """The solution and each path's fault. Gradients solve the transposed system."""

    def inverse(rhs: Tensor) -> Tensor:
        return _checked(*_solve(local.jacobian, local.jacobian_transposed, K, metric, rhs))

    def inverse_transposed(rhs: Tensor) -> Tensor:
        # (I + K Jᵀ)⁻¹ = I - K (I + Jᵀ K)⁻¹ Jᵀ, which needs no inverse of K.
        J, Jt = local.jacobian, local.jacobian_transposed
        return rhs - K(_checked(*_solve(Jt, J, K, metric, Jt(rhs))))

    x, fault = _solve(local.jacobian, local.jacobian_transposed, K, metric, b)
    is_tracked = local.is_tracked or any(t is not None and t.requires_grad for t in (b, *K))
    if is_tracked and torch.is_grad_enabled():
        # Each round of x += A⁻¹ (b - A x), with A⁻¹ held fixed, leaves the value alone and makes
        # one more order of derivatives exact.
        for _ in range(2):
            residual = b - x - local.jacobian(K(x))
            x = x + _FixedInverse.apply(residual, inverse, inverse_transposed, 0)
    return x, fault


class _FixedInverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rhs: Tensor, inverse: Map, transposed: Map, order: int) -> Tensor:
        ctx.maps, ctx.order = (transposed, inverse), order
        # In the forward pass the residual is zero already.
        return inverse(rhs) if order else torch.zeros_like(rhs)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None]:
        if ctx.order > 0 and torch.is_grad_enabled():
            raise RuntimeError(
                "Conjugate gradients give exact derivatives up to the second. For a graph of the "
                'second derivative, pass options={"linear_solver": "dense"}.'
            )
        return _FixedInverse.apply(cotangent, *ctx.maps, ctx.order + 1), None, None, None


def _checked(x: Tensor, fault: Tensor) -> Tensor:
    if failures := int((fault == UNCONVERGED).sum()):
        warn(
            f"Conjugate gradients did not converge in the backward pass for {failures} paths, "
            "so their gradients are NaN. Use a smaller `dt`.",
            StabilityWarning,
        )
    return x


@torch.no_grad()
def _solve(J: Map, Jt: Map, K: Linear, metric: Linear, b: Tensor) -> tuple[Tensor, Tensor]:
    def forward(x: Tensor) -> Tensor:
        return x + J(K(x))

    def adjoint(x: Tensor) -> Tensor:
        return x + Jt(K(x))

    # Squares of the user's units may not fit in float32.
    size = b.abs().amax(-1, keepdim=True)
    size = torch.where(size > 0, size, 1)
    b = b / size

    def completed(x: Tensor) -> Tensor:
        """The iteration is blind to frozen coordinates, on which no other depends."""
        is_frozen = metric.scale == 0
        return torch.where(is_frozen, b - J(K(x)), x) if is_frozen.any() else x

    x, failed, is_indefinite = _iterate(forward, metric, b, _ITERATIONS)
    x = completed(x)
    if failed.any():
        # A force that is no gradient has no symmetric Jacobian, but its normal equations do.
        retry = _iterate(lambda x: adjoint(forward(x)), metric, adjoint(b), _NORMAL_ITERATIONS)[0]
        retry = completed(retry)
        error = (forward(retry) - b).abs().amax(-1, keepdim=True)
        x = torch.where(failed, retry, x)
        failed = failed & ~(error <= 1e3 * torch.finfo(b.dtype).eps)
    fault = torch.where(failed, UNCONVERGED, is_indefinite * INDEFINITE).to(b.dtype)
    return torch.where(failed, torch.nan, size * x), fault


def _iterate(operator: Map, metric: Linear, b: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor]:
    """Conjugate gradients in the inner product `metric`, where `I + ∇²F K` is self-adjoint.

    Returns the solution, and which paths did not converge and which met negative curvature.
    """

    def inner(u: Tensor, v: Tensor) -> Tensor:
        return (u * metric(v)).sum(-1, keepdim=True)

    x, residual, direction = torch.zeros_like(b), b, b
    norm = inner(b, b)
    goal = (2 * torch.finfo(b.dtype).eps) ** 2
    start = norm
    active = norm > 0
    is_indefinite = torch.zeros_like(active)
    for _ in range(limit):
        if not active.any():
            break
        image = operator(direction)
        curvature = inner(image, direction)
        is_indefinite |= active & (curvature <= 0)
        length = torch.where(active, norm / curvature, 0)
        x, residual = x.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        previous, norm = norm, inner(residual, residual)
        active = active & (norm / start > goal)
        direction = residual.addcmul(torch.where(active, norm / previous, 0), direction)
    return torch.where(start.isnan(), torch.nan, x), active, is_indefinite
