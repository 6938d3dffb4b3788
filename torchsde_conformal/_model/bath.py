"""Friction and noise that depend on the position.

Nothing here branches on values, so a kernel can run it. A value out of range is not raised where
it is met, but returned as a margin: a number for each path that is finite and not negative if the
value is valid.
"""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._modes import UserFunction, all_values, count_true, untransformed
from . import equation
from .calls import called, shaped_copy
from .coefficients import MATRIX_TOLERANCE, OfPosition
from .equation import Equation, Given, root
from .linear import Linear, identity_like

# Of (t, q), with `q` as (batch, d).
PositionFunction = Callable[[Any, Tensor], Linear]

_INDEFINITE = -(2.0**127)  # the margin of a matrix with a negative eigenvalue


def position_function(
    name: str,
    coefficient: OfPosition,
    prepared: Callable[[UserFunction, slice], UserFunction],
    shape: tuple[int, ...],
    time_like: Tensor,
) -> PositionFunction:
    """`prepared` adapts a function of a slice of `(t, q, p)` to the run's paths and modes."""
    is_driven = coefficient.time_dependent

    def per_path(*arguments: Tensor) -> Tensor:
        return _flattened(name, coefficient(*arguments), arguments[-1], coefficient.matrix)

    function = prepared(per_path, slice(0 if is_driven else 1, 2))

    def read(t: Any, q: Tensor) -> Linear:
        time = (
            [t.clone() if isinstance(t, Tensor) else time_like.new_tensor(t)] if is_driven else []
        )
        value = called(name, function, coefficient.fn, *time, shaped_copy(q, shape))
        value = value.to(q.dtype, copy=True)  # the function may fill the same buffer next time
        return Linear(value) if value.ndim == 2 else Linear.dense(value)

    return read


def _flattened(name: str, value: Any, q: Tensor, is_matrix: bool) -> Tensor:
    """The user's result as `(batch, 1)`, `(batch, d)` or `(batch, d, m)`."""
    batch, d = len(q), math.prod(q.shape[1:])
    got, fix = repr(type(value)), "Convert it with torch.as_tensor."
    if isinstance(value, Tensor) and not value.is_complex():
        got, sizes = f"shape {tuple(value.shape)}", value.shape
        fix = "Without `matrix=True` it may return one value for each path or coordinate."
        if is_matrix:
            m = sizes[-1] if name == "sigma" and sizes and sizes[-1] else d
            if sizes in ((batch, d, m), (1, d, m), (d, m)):
                value = value.expand(batch, d, m)
                return value[:, 0] if d == m == 1 else value
        elif sizes in ((), (batch,), (batch, 1)) or sizes == (batch, *[1] * (q.ndim - 1)):
            return value.reshape(value.numel(), 1).expand(batch, 1)
        elif len(sizes) <= q.ndim and all(
            size in (1, full) for size, full in zip(sizes[::-1], q.shape[::-1], strict=False)
        ):
            return value.expand(q.shape).reshape(batch, d)
        elif sizes == q.shape[: len(sizes)]:
            fix = "For one value per row of q, add an axis with [..., None]."
        else:
            fix = "For a matrix, give `OfPosition` the option `matrix=True`."
    wanted = f"({batch},), or one that broadcasts against q of shape {tuple(q.shape)}"
    if is_matrix:
        wanted = f"({batch}, {d}, {'m' if name == 'sigma' else d})"
    raise ValueError(f"`{name}` must return a real tensor of shape {wanted}, got {got}. {fix}")


class Bath(NamedTuple):
    """What can be computed before the position is known. The rest is `None`."""

    inverse_mass: Linear
    friction: Linear | None = None
    noise: Linear | None = None  # σ, or with a temperature σ at kT = 1
    root_kT: Tensor | None = None
    masses: tuple[Linear, Linear] | None = None  # the mass and its root, if `noise` needs them

    @staticmethod
    def of(given: Given, of_position: Collection[str], d: int, flat: Collection[str]) -> "Bath":
        mobility = equation.inverse_mass(given)
        friction = equation.friction(given) if "friction" in given else None
        if "sigma" in given or "sigma" in of_position:
            return Bath(mobility, friction, given.get("sigma"))
        if friction is not None:
            unit = Linear(mobility.scale.new_ones((1,) * mobility.scale.ndim))
            return Bath(mobility, friction, equation.sigma(given | {"kT": unit}, d, flat))
        mass = equation.moving_mass(given)
        root_kT = root(given["kT"].scale, "kT" in flat) if "kT" in given else None
        return Bath(mobility, None, None, root_kT, (mass, equation.square_root(mass)))

    def at(
        self, functions: dict[str, PositionFunction], t: Any, q: Tensor
    ) -> tuple[Equation, Tensor]:
        """The equation at `q`, and the margin of each of the `functions`, `(batch, count)`."""
        d, values = q.shape[1], {name: function(t, q) for name, function in functions.items()}
        margins = {name: _margin(x, name != "sigma") for name, x in values.items()}
        friction = self.friction or equation.decoupled(values["friction"], self.inverse_mass)
        sigma: Any = values.get("sigma", self.noise)
        is_indefinite = None
        if self.masses is not None and equation.commute(friction, self.masses[0]):
            sigma = self.masses[1].times(root(2 * friction.scale))
        elif self.masses is not None:
            scale, covariance = equation.unit_covariance(friction, self.masses[0], d)
            factor, is_indefinite = _semidefinite_root(covariance)
            sigma = Linear(scale, factor)
        elif self.friction is None and friction.matrix is not None:
            is_indefinite = _has_negative_eigenvalue(friction.matrix.detach())
        if is_indefinite is not None:
            is_valid = ~is_indefinite | ~_is_in_range(margins["friction"])
            margins["friction"] = torch.where(is_valid, margins["friction"], _INDEFINITE)
        root_kT = root(values["kT"].scale) if "kT" in values else self.root_kT
        sigma = sigma if root_kT is None else sigma.times(root_kT)
        # A path that is diverging gets the warning about lost paths instead.
        is_near = q.detach().abs().amax(1, keepdim=True) < torch.finfo(q.dtype).max ** (1 / 4)
        joined = torch.where(is_near, torch.cat([*margins.values()], dim=1), 0)
        return Equation(friction, self.inverse_mass, sigma, d), joined


def _margin(value: Linear, is_positive: bool) -> Tensor:
    if value.matrix is not None:
        return value.matrix.detach().abs().flatten(1).amax(1, keepdim=True)
    x = value.scale.detach() if is_positive else value.scale.detach().abs()
    if value.is_scalar:
        return x
    highest = x.amax(1, keepdim=True)
    return torch.where(highest < math.inf, x.amin(1, keepdim=True), highest)


def _is_in_range(margins: Tensor) -> Tensor:
    return (margins >= 0) & (margins < math.inf)


def are_in_range(margins: Tensor) -> Tensor:
    """For each path, `(batch, 1)`."""
    return _is_in_range(margins).all(1, keepdim=True)


def raise_if_out_of_range(
    names: Collection[str], margins: Tensor, times: Tensor | float, paths: Tensor
) -> None:
    """Report the earliest of the invalid values. `times` may differ between the paths."""
    if not count_true(~are_in_range(margins)):
        return
    records = all_values(torch.cat([torch.zeros_like(margins[:, :1]) + times, margins], dim=1))
    with untransformed():
        records = records.flatten(0, -2).cpu()
        is_invalid = ~_is_in_range(records[:, 1:])
        row = int(torch.where(is_invalid.any(1), records[:, 0], math.inf).argmin())
        column = int(is_invalid[row].nonzero()[0])
        t, value, path = records[row, 0], records[row, 1 + column], paths[row % len(paths)]
        problem = f"be {'zero or positive' if value.isfinite() else 'finite'}, got {value:.6g}"
        if value == _INDEFINITE:
            problem = (
                "have no negative eigenvalue, and with `kT` neither may friction @ mass + mass @ "
                "friction.T, got one"
            )
        raise ValueError(
            f"`{[*names][column]}` must {problem} at t={t:.6g} in path {path}. Keep the function "
            "in that range wherever the paths go, or shorten `dt` if they should not go there."
        )


def _semidefinite_root(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """`L` with `L Lᵀ = covariance`, which may be singular, and whether there is none.

    With `R` the Cholesky factor of a slightly larger matrix, `L = covariance R⁻ᵀ`. That is `R` to
    rounding for a regular matrix, and puts no noise into the null space of a singular one.
    """
    sizes, scaled, factor, has_failed = _shifted_cholesky(covariance)
    solved = torch.linalg.solve_triangular(factor, scaled, upper=False)
    return sizes * solved.mT, has_failed


def _shifted_cholesky(symmetric: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The roots of the diagonal, the matrix in those units, its factor, and whether that failed."""
    d, variances = symmetric.shape[-1], symmetric.diagonal(dim1=-2, dim2=-1)[..., None]
    sizes = torch.where(variances == 0, 1, variances.abs()).sqrt()
    scaled, identity = symmetric / sizes / sizes.mT, identity_like(symmetric)
    shift = 1e-11 + 4 * d * torch.finfo(symmetric.dtype).eps
    factor, info = torch.linalg.cholesky_ex(scaled + shift * identity)
    has_failed = (info != 0)[:, None]
    return sizes, scaled, torch.where(has_failed[..., None], identity, factor), has_failed


def _has_negative_eigenvalue(matrix: Tensor) -> Tensor:
    """Exact for a symmetric matrix. Of any other, a kernel can afford only the trace."""
    diagonal, symmetric = matrix.diagonal(dim1=-2, dim2=-1), (matrix + matrix.mT) / 2
    slack = MATRIX_TOLERANCE * matrix.abs().flatten(1).amax(1, keepdim=True)
    is_symmetric = (matrix - symmetric).abs().flatten(1).amax(1, keepdim=True) <= slack
    is_indefinite = _shifted_cholesky(symmetric + slack[..., None] * identity_like(matrix))[3]
    return (is_symmetric & is_indefinite) | (diagonal.sum(1, keepdim=True) < -slack)
