"""Means and covariances of linear models, without sampling."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._arguments import positive_number
from ..._compat import outside_dynamo
from ..._model.bound import BoundModel, Channels, Layout
from ..._model.equation import Linear
from ..._model.field import Field
from ..._modes import solver_modes
from ..._schemes.flows import linear_flow
from ..._warnings import StabilityWarning, warn
from ..arguments import check_method, steps_until
from ..noise import TabulatedBrownian
from ..problem import Problem, run_of
from ..statistics import on_host
from .jacobian import linearise
from .quadratic import AffineGradient, affine_gradient, stated_model


class Moments(NamedTuple):
    mean: Tensor
    covariance: Tensor


class _Transition(NamedTuple):
    """`x -> flow x + noise`. The last coordinate of `x` is 1, which carries constant terms."""

    flow: Tensor
    covariance: Tensor

    def then(self, later: "_Transition") -> "_Transition":
        spread = later.flow @ self.covariance @ later.flow.mT
        return _Transition(later.flow @ self.flow, spread + later.covariance)

    def repeated(self, count: int) -> "_Transition":
        if count == 1:
            return self
        pairs = self.then(self).repeated(count // 2)
        return pairs.then(self) if count % 2 else pairs


@outside_dynamo
@torch.no_grad()
def linear_moments(
    sde: Any, y0: Tensor, *, t1: float, method: str | None = None, dt: float | None = None
) -> Moments:
    """Compute the mean and covariance at `t1` for a quadratic potential, without sampling.

    Args:
        sde: A model whose force is linear in `q`, up to a constant, and does not depend on time.
        y0: The states `(batch, 2d)` at time zero.
        t1: The end time.
        method: One of ours or of torchsde's, whose real step is then probed. `None` gives the
            moments of the exact solution.
        dt: With `method`: `t1` is cut into the fewest equal steps no longer than this.

    Returns:
        The named tuple `(mean, covariance)`, shaped `(batch, 2d)` and `(batch, 2d, 2d)`, without
        gradients.

    Raises:
        ValueError: If the potential is not quadratic.
    """
    subject = Problem(sde, y0, end := positive_number("t1", t1))
    if (method is None) != (dt is None):
        raise ValueError(
            f"Give both `method` and `dt`, or neither for the exact solution, got {method=} and "
            f"{dt=}."
        )
    gradient, layout = affine_gradient(subject), subject.model.layout
    model, y0 = (
        _packed(stated_model(subject), gradient),
        torch.cat(layout.split(subject.y0)[:2], dim=1),
    )
    with solver_modes(y0.device):
        if method is None:
            start, transition = y0, _exact_transition(model, y0, gradient, end)
        else:
            check_method("method", method)
            steps = steps_until(t1, dt)
            start, step = _probed_step(model, y0, method, end / steps)
            transition = step.repeated(steps)
        columns = layout.join(*torch.arange(y0.shape[1], device="cpu").chunk(2))
        mean = transition.flow[:, columns] @ pad(on_host(start), (0, 1), value=1.0)[:, :, None]
        covariance = transition.covariance[:, columns][:, :, columns]
        pair = mean[:, :, 0], (covariance + covariance.mT) / 2
    moments = Moments(*(x.to(y0.dtype).to(y0.device) for x in pair))
    if not all(x.isfinite().all() for x in moments):
        cause = "the model is unstable" if method is None else f"{method} is unstable at {dt=}"
        warn(f"The moments overflow before t1={end:g}: {cause}.", StabilityWarning)
    return moments


def _packed(model: BoundModel, gradient: AffineGradient) -> BoundModel:
    """The same equation with its positions first, and a force that has a Jacobian everywhere."""
    d, channels = model.layout.dimension, Channels(model.coefficients.at(0.0).channels)
    field, layout = Field(lambda q: -gradient(q), False, False, (d,)), Layout.packed(d, 0, (d,))
    return model._replace(layout=layout, field=field, channels=channels, promise=None)


def _exact_transition(
    model: BoundModel, y0: Tensor, gradient: AffineGradient, t1: float
) -> _Transition:
    equation = model.coefficients.at(0.0)
    batch, d = len(y0), equation.dimension

    def dense(coefficient: Linear) -> Tensor:
        return coefficient.as_matrix(d).expand(batch, -1, -1)

    M, sigma, stiffness = dense(equation.inverse_mass), dense(equation.sigma), gradient.stiffness
    q, p = slice(0, d), slice(d, 2 * d)
    drift, diffusion = M.new_zeros(2, batch, 2 * d + 1, 2 * d + 1)
    drift[:, q, p] = M
    drift[:, p, q], drift[:, p, p] = -on_host(stiffness), -dense(equation.friction)
    drift[:, p, -1] = -on_host(gradient.offset)
    diffusion[:, p, p] = sigma @ sigma.mT

    units = _natural_units(drift, t1)[:, :, None]
    ratios, areas = units / units.mT, units * units.mT
    flow, covariance = linear_flow(t1 * drift / ratios, t1 * diffusion / areas)
    return _Transition(flow * ratios, covariance * areas)


def _natural_units(drift: Tensor, t1: float) -> Tensor:
    """Units in which the entries of `drift` are alike. Its exponential loses digits otherwise."""
    d = drift.shape[1] // 2
    length = drift[:, :d, d:-1].diagonal(dim1=1, dim2=2).abs().sqrt()
    length = torch.where(length > 0, length, 1)  # a frozen coordinate has none
    squared_rates = length[:, :, None] * drift[:, d:-1, :d] * length[:, None, :]
    momentum = squared_rates.abs().amax((1, 2)).sqrt().clamp_min(1 / t1)[:, None] / length
    push = (t1 * drift[:, d:-1, -1] / momentum).abs().amax(1, keepdim=True)
    return torch.cat([length, momentum, 1 / torch.where(push > 0, push, 1)], dim=1)


def _probed_step(
    model: BoundModel, y0: Tensor, method: str, h: float
) -> tuple[Tensor, _Transition]:
    """The initial state, joined with all else that the method carries, and one step of that."""
    batch, channels = len(y0), model.channels.count
    zeros = y0.new_zeros(2, batch, channels)
    silence = TabulatedBrownian(zeros, zeros, h)
    steps = run_of(model, y0, method=method, h=h, count=1, bm=silence)

    def extended(y: Tensor, carried: tuple[Tensor, ...]) -> Tensor:
        return torch.cat([x.flatten(1) for x in (y, *carried)], dim=1)

    origin = torch.zeros_like(y0)
    parts = origin, *steps.stepper.extra(steps.stepper.init(origin, 0))

    def step(x: Tensor) -> Tensor:
        *flat, normals = x.split([*(part[0].numel() for part in parts), 4 * channels], dim=1)
        y, *carried = (piece.reshape(part.shape) for piece, part in zip(flat, parts, strict=True))
        W, H = math.sqrt(h / 2) * normals.reshape(batch, 2, 2, channels).movedim(0, 2)
        bm = TabulatedBrownian(W, h / 2 * (H / math.sqrt(12) + W / 2), h)
        after = steps.solve(y, 0, [1], tuple(carried), bm)
        return extended(after.y, after.extra)

    base = extended(origin, parts[1:])
    value, jacobian = map(on_host, linearise(step, pad(base, (0, 4 * channels))))
    flow, noise = jacobian.split([base.shape[1], 4 * channels], dim=2)
    constant = value[:, :, None] - flow @ on_host(base)[:, :, None]
    flow = pad(torch.cat([flow, constant], dim=2), (0, 0, 0, 1))
    flow[:, -1, -1] = 1
    start = extended(y0, steps.stepper.extra(steps.stepper.init(y0, 0)))
    return start, _Transition(flow, pad(noise @ noise.mT, (0, 1, 0, 1)))
