"""Small dense solves, by elimination with partial pivoting. Leading axes are batches."""

from typing import Any

import torch

from ..._tracing import View
from .array import Array, Context, Rule, applied, constant, joined, reduced, where
from .reductions import first_extreme


def _swapped(rows: Array, place: Array) -> Array:
    """Exchange the first of `rows` with the one at `place`, which is `(..., 1, 1)`."""
    if (count := rows.shape[-2]) == 1:
        return rows
    is_other = place.equals(constant(rows.graph, [[k] for k in range(1, count)], torch.int64))
    first, others = rows[..., :1, :], rows[..., 1:, :]
    chosen = reduced("add", [where(is_other, others, 0)], [-2])
    return joined([where(place.equals(0), first, chosen), where(is_other, first, others)], -2)


def _with_swap(matrix: Array, k: int, place: Array) -> Array:
    return joined([matrix[..., :k, :], _swapped(matrix[..., k:, :], place)], -2)


def _factorised(matrix: Array) -> tuple[Array, Array]:
    """`L` and `U` in one matrix, and the pivots as LAPACK counts them."""
    pivots = []
    for k in range(matrix.shape[-1]):
        place = first_extreme("max", abs(matrix[..., k:, k : k + 1]), -2)[1]
        matrix = _with_swap(matrix, k, place)
        factors = matrix[..., k + 1 :, k : k + 1] * (1 / matrix[..., k : k + 1, k : k + 1])
        rest = matrix[..., k + 1 :, k + 1 :] - factors * matrix[..., k : k + 1, k + 1 :]
        below = joined([matrix[..., k + 1 :, :k], factors, rest], -1)
        matrix = joined([matrix[..., : k + 1, :], below], -2)
        pivots.append(place[..., 0] + (k + 1))
    return matrix, joined(pivots, -1)


def _substituted(matrix: Array, b: Array, *, is_upper: bool, is_unit: bool) -> Array:
    """Solve with one triangle of `matrix`."""
    flip = slice(None, None, -1 if is_upper else 1)
    matrix, b, rows = matrix[..., flip, flip], b[..., flip, :], []
    for k in range(matrix.shape[-1]):
        row = b[..., :1, :] if is_unit else b[..., :1, :] * (1 / matrix[..., k : k + 1, k : k + 1])
        b = b[..., 1:, :] - matrix[..., k + 1 :, k : k + 1] * row
        rows.append(row)
    return joined(rows, -2)[..., flip, :]


def _solved(factors: Array, pivots: Array, b: Array, *, is_transposed: bool = False) -> Array:
    swaps = [(k, pivots[..., k : k + 1, None] - (k + 1)) for k in range(pivots.shape[-1])]
    factors = factors.movedim(-1, -2) if is_transposed else factors
    for swap in [] if is_transposed else swaps:
        b = _with_swap(b, *swap)
    b = _substituted(factors, b, is_upper=False, is_unit=not is_transposed)
    b = _substituted(factors, b, is_upper=True, is_unit=is_transposed)
    for swap in swaps[::-1] if is_transposed else []:
        b = _with_swap(b, *swap)
    return b


def _factorises_transpose(matrix: View) -> bool:
    """torch 2.6 does for a contiguous matrix, and its backward pass relies on that."""
    probe = torch.ones(2, 2, device="cpu").triu()
    does_ever = not torch.equal(torch.ops.aten._linalg_solve_ex(probe, probe)[1], probe)
    layout = torch.empty_strided(matrix.shape, matrix.strides, device="meta")
    return does_ever and layout.is_contiguous()


def _solve(context: Context, matrix: Array, b: Array, is_left: bool, checks: bool) -> Any:
    if not is_left or len(b.shape) < len(matrix.shape):
        return NotImplemented
    is_transposed = _factorises_transpose(context.arguments["A"])
    factors, pivots = _factorised(matrix.movedim(-1, -2) if is_transposed else matrix)
    solution = _solved(factors, pivots, b, is_transposed=is_transposed)
    return solution, factors, pivots, pivots[..., 0] * 0


def _lu_solve(
    _: Context, factors: Array, pivots: Array, b: Array, left: bool, adjoint: bool
) -> Any:
    return _solved(factors, pivots, b, is_transposed=adjoint) if left else NotImplemented


def _triangular(_: Context, matrix: Array, b: Array, upper: bool, left: bool, unit: bool) -> Array:
    if left:
        return _substituted(matrix, b, is_upper=upper, is_unit=unit)
    flipped = matrix.movedim(-1, -2), b.movedim(-1, -2)
    return _substituted(*flipped, is_upper=not upper, is_unit=unit).movedim(-1, -2)


def _cholesky(_: Context, matrix: Array, is_upper: bool, checks: bool) -> Any:
    if is_upper:
        return NotImplemented
    columns, failure = [], constant(matrix.graph, 0, torch.int64)
    for k in range(matrix.shape[-1]):
        failure = where(failure.equals(0) & ~(matrix[..., 0, 0] > 0), k + 1, failure)
        column = matrix[..., :, :1] * (1 / applied("sqrt", matrix[..., :1, :1]))
        matrix = matrix[..., 1:, 1:] - column[..., 1:, :] * column[..., 1:, :].movedim(-1, -2)
        columns.append(joined([column.like([[0]] * k), column], -2) if k else column)
    return joined(columns, -1), failure


RULES: dict[str, Rule] = {
    "_linalg_solve_ex": _solve,
    "linalg_lu_solve": _lu_solve,
    "linalg_solve_triangular": _triangular,
    "linalg_cholesky_ex": _cholesky,
}
