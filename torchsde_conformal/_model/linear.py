"""One type for scalar, per-coordinate, per-path and matrix coefficients."""

from typing import NamedTuple

import torch
from torch import Tensor


class Linear(NamedTuple):
    """The map `x -> scale * (matrix @ x)` on a batch of vectors.

    `scale` broadcasts against `(batch, d)`. Beside a matrix it holds only what differs between
    paths, so that all paths share the one matrix.
    """

    scale: Tensor
    matrix: Tensor | None = None

    @staticmethod
    def dense(matrix: Tensor) -> "Linear":
        return Linear(matrix.new_ones(1, 1), matrix)

    def __call__(self, x: Tensor) -> Tensor:
        return self.scale * (x if self.matrix is None else x @ self.matrix.T)

    @property
    def is_scalar(self) -> bool:
        """Whether the map treats all coordinates of a path alike."""
        return self.matrix is None and self.scale.shape[1] == 1

    def times(self, factor: Tensor | float) -> "Linear":
        """This map, followed by a number, or by one factor per path or per coordinate."""
        if self.matrix is not None and isinstance(factor, Tensor) and factor.shape[1] > 1:
            return Linear(self.scale, factor.T * self.matrix)
        return Linear(factor * self.scale, self.matrix)

    def inverse(self) -> "Linear":
        matrix = None if self.matrix is None else torch.linalg.inv(self.matrix)
        return Linear(1 / self.scale, matrix)

    def split(self, d: int) -> tuple[Tensor, Tensor]:
        """The factor for each path, and the matrix that all paths share."""
        if self.matrix is not None:
            return self.scale, self.matrix
        identity = torch.eye(d, dtype=self.scale.dtype, device=self.scale.device)
        if self.is_scalar:
            return self.scale, identity
        return self.scale.new_ones(1, 1), self.scale * identity
