"""Matrix functions for linear SDEs. All are differentiable, also at repeated eigenvalues.

Leading axes are batch axes.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._model.linear import identity_like
from .._modes import holds_everywhere, largest

_RANK_TOLERANCE = 1e-6
_ROOT_ITERATIONS = 60
_BALANCED_BELOW = 2.0**10


def linear_flow(drift: Tensor, diffusion: Tensor) -> tuple[Tensor, Tensor]:
    """`exp(drift)`, and the covariance of `dx = drift x dt + dB` after unit time.

    `diffusion` is the covariance of `B(1)`.
    """
    # Van Loan's block exponential holds exp(-drift), which overflows at high friction. So take
    # it over a short time, and double that.
    norm = largest(torch.linalg.matrix_norm(drift.detach() / _balancing(drift), ord=1))
    doublings = math.ceil(math.log2(max(norm, 1)))
    size = diffusion.detach().abs().amax((-2, -1), keepdim=True)
    size = torch.where(size > 0, size, 1)
    n = drift.shape[-1]
    top = torch.cat([drift, diffusion / size], dim=-1)
    bottom = torch.cat([torch.zeros_like(drift), -drift.mT], dim=-1)
    blocks = _exp(torch.cat([top, bottom], dim=-2) / 2**doublings)
    flow = blocks[..., :n, :n]
    covariance = blocks[..., :n, n:] @ flow.mT
    for _ in range(doublings):
        flow, covariance = flow @ flow, covariance + flow @ covariance @ flow.mT
    return flow, size * (covariance + covariance.mT) / 2


def matrix_phi_functions(Z: Tensor) -> tuple[Tensor, ...]:
    """`∫₀¹ exp(-Z (1 - s)) sᵏ/k! ds` for k = 0, 1, 2."""
    d = Z.shape[-1]
    chain = torch.diag(Z.new_ones(3 * d), d) - pad(Z, (0, 3 * d, 0, 3 * d))
    return _exp(chain)[..., :d, d:].split(d, dim=-1)


def enlarge(factor: Tensor, covariance: Tensor, units: Tensor) -> Tensor:
    """Stretch `factor`, without rotating it, until `factor factorᵀ = covariance` on its range.

    The rest of `covariance` is dropped by an orthogonal projection in the rows' `units`.
    """
    scaled = factor / units
    inverse = torch.linalg.pinv(scaled, rtol=_RANK_TOLERANCE)
    excess = inverse @ (covariance / (units * units.mT) - scaled @ scaled.mT) @ inverse.mT
    return factor @ _symmetric_root(identity_like(excess) + excess)


def _symmetric_root(matrix: Tensor) -> Tensor:
    """The iteration of Denman and Beavers, continued until its derivatives have settled too."""
    root, inverse_root, settled = matrix, identity_like(matrix), 0
    for _ in range(_ROOT_ITERATIONS):
        previous = root
        root, inverse_root = (
            (root + inverse_root.inverse()) / 2,
            (inverse_root + root.inverse()) / 2,
        )
        change, size = (x.abs().amax((-2, -1)) for x in (root - previous, root))
        settled += holds_everywhere(change <= 1e-8 * size)
        if settled == 2:
            break
    return root


def _balancing(matrix: Tensor) -> Tensor | float:
    """Powers of two `uᵢ/uⱼ` by which to divide a matrix whose rows are in very different units.

    An exponential loses as many digits as its argument's norm has.
    """
    sizes = matrix.detach().abs().nan_to_num(0, 0, 0)
    if largest(sizes) <= _BALANCED_BELOW:
        return 1.0
    radius = torch.linalg.eigvals(sizes).abs().amax(-1)[..., None, None]
    # The sum of this geometric series gives units in which no row's sum exceeds the divisor.
    power, units = sizes / (2 * radius + 1), torch.ones_like(sizes[..., :1])
    for _ in range(matrix.shape[-1].bit_length() + 4):
        units, power = units + power @ units, power @ power
    units = units.log2().round().exp2()
    return units / units.mT


def _exp(matrix: Tensor) -> Tensor:
    ratios = _balancing(matrix)
    matrix = matrix / ratios
    # For one small matrix torch picks a short polynomial that is good to 1e-10 only; for a
    # batch it always takes its longest.
    if matrix.shape[:-2].numel() > 1:
        return torch.linalg.matrix_exp(matrix.contiguous()) * ratios
    return torch.linalg.matrix_exp(torch.stack([matrix, matrix]))[0] * ratios
