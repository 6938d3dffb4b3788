"""Collecting the outputs of a run."""

import torch
from torch import Tensor

from .._modes import is_transformed


class Outputs:
    """Fills one buffer, so that the result is not held twice, until derivatives forbid that."""

    def __init__(self, count: int) -> None:
        self.count, self.filled = count, 0
        self.buffer: Tensor | None = None
        self.pieces: list[Tensor] = []

    def add(self, piece: Tensor) -> None:
        if self.count <= 2 or self.pieces or len(piece) == self.count or _is_tracked(piece):
            self.pieces.append(piece)
            return
        if self.buffer is None:
            self.buffer = piece.new_empty(self.count, *piece.shape[1:])
        self.buffer[self.filled : self.filled + len(piece)] = piece
        self.filled += len(piece)

    def result(self) -> Tensor:
        pieces = self.pieces if self.buffer is None else [self.buffer[: self.filled], *self.pieces]
        if self.buffer is not None and self.filled == self.count:
            return self.buffer
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _is_tracked(x: Tensor) -> bool:
    return (x.requires_grad and torch.is_grad_enabled()) or is_transformed()
