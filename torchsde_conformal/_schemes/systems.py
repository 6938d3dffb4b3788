"""Four ways to solve `(I + shift ∇f M) x = b`, the linear system of the implicit schemes."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model.field import LocalField
from .._model.linear import Linear
from .conjugate_gradients import implicit_solve
from .scheme import INDEFINITE


class Solution(NamedTuple):
    x: Tensor
    fault: Tensor


class Elementwise(NamedTuple):
    """For one coordinate, or a diagonal Hessian with a diagonal mass."""

    shifted_mass: Linear

    def solve(self, local: LocalField, b: Tensor) -> Solution:
        pivot = 1 + local.jacobian(self.shifted_mass.scale.expand_as(b))
        return Solution(b / pivot, _fault((pivot <= 0).any(-1, keepdim=True), b))


class Dense(NamedTuple):
    """Builds each path's matrix from `d` Hessian-vector products."""

    shifted_mass: Linear

    def solve(self, local: LocalField, b: Tensor) -> Solution:
        matrix = _build_matrix(local, self.shifted_mass)
        x = torch.linalg.solve_ex(matrix, b[:, :, None]).result[:, :, 0]
        return Solution(x, _fault(_is_indefinite(matrix, self.shifted_mass), b))


class Inverted(NamedTuple):
    """For a constant Hessian: factorised once, then a product for each step."""

    inverse: Tensor
    fault: Tensor

    @staticmethod
    def of(local: LocalField, shifted_mass: Linear, *, may_share: bool) -> "Inverted":
        matrix = _build_matrix(local, shifted_mass, share=may_share)
        fault = _fault(_is_indefinite(matrix, shifted_mass), matrix)
        return Inverted(torch.linalg.inv_ex(matrix).inverse, fault)

    def solve(self, local: LocalField, b: Tensor) -> Solution:
        if len(self.inverse) == 1:
            return Solution(b @ self.inverse[0].T, self.fault)
        return Solution((self.inverse @ b[:, :, None])[:, :, 0], self.fault)


class Iterative(NamedTuple):
    """Conjugate gradients on Hessian-vector products, with no matrix at all."""

    shifted_mass: Linear

    def solve(self, local: LocalField, b: Tensor) -> Solution:
        return Solution(*implicit_solve(local, self.shifted_mass, b))


System = Elementwise | Dense | Inverted | Iterative


def _build_matrix(local: LocalField, shifted_mass: Linear, *, share: bool = False) -> Tensor:
    """`(batch, d, d)`; with `share`, `(1, d, d)` if it is the same for all paths."""
    point = local.point
    columns = []
    for unit in torch.eye(point.shape[1], dtype=point.dtype, device=point.device):
        column = unit + local.jacobian(shifted_mass(unit[None]).expand_as(point))
        # A gradient may differ between paths even where the values do not.
        is_shared = share and not column.requires_grad and bool((column == column[:1]).all())
        columns.append(column[:1].clone() if is_shared else column)
    return torch.stack(torch.broadcast_tensors(*columns), dim=-1)


@torch.no_grad()
def _is_indefinite(matrix: Tensor, shifted_mass: Linear) -> Tensor:
    # Multiplied by M the matrix is symmetric. A factor for each path cannot change its signs.
    weighted = shifted_mass.split(matrix.shape[-1])[1] @ matrix
    failed = torch.linalg.cholesky_ex(weighted + weighted.mT).info != 0
    return (failed & matrix.sum((1, 2)).isfinite())[:, None]


def _fault(is_indefinite: Tensor, like: Tensor) -> Tensor:
    return is_indefinite.to(like.dtype) * INDEFINITE
