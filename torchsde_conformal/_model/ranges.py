"""The values that each coefficient may take."""

import math

import numpy as np
import torch
from torch import Tensor

from .._modes import all_values, untransformed
from .coefficients import MATRIX_TOLERANCE
from .linear import Linear

_MASSES = ("mass", "inverse_mass")


def check_range(name: str, coefficient: Linear, times: np.ndarray | None = None) -> None:
    """Refuse values outside the physical range. With `times`, the first axis runs along them."""
    is_matrix = coefficient.matrix is not None
    tracked = coefficient.scale if coefficient.matrix is None else coefficient.matrix
    values = all_values(tracked)
    with untransformed():
        if (problem := _problem(name, values, is_matrix)) is None:
            return
        if times is not None:
            along_times = values.movedim(values.ndim - tracked.ndim, 0)
            for index in times.argsort().tolist():
                if problem := _problem(name, along_times[index], is_matrix):
                    problem += f" at t={times[index]:.6g}"
                    break
    if times is not None:
        fix = "Keep the schedule in that range for the whole run, as with torch.clamp."
    elif tracked.requires_grad:
        fix = (
            "If it is learned, keep it in range with torch.nn.utils.parametrize, or lower the "
            "learning rate."
        )
    else:
        fix = "Pass a value in that range."
    raise ValueError(f"`{name}` must {problem}. {fix}")


def _problem(name: str, values: Tensor, is_matrix: bool) -> str | None:
    is_valid = values.isfinite()
    if name == "mass" and not is_matrix:
        is_valid |= values == math.inf
    if not is_valid.all():
        return f"be finite, got {values[~is_valid][0].item()}"
    if name == "sigma" or not values.numel():
        return None
    if is_matrix:
        return _mass_problem(values) if name in _MASSES else _friction_problem(values)
    lowest = values.min().item()
    if lowest > 0 or (lowest == 0 and name != "mass"):
        return None
    return f"be {'positive' if name in _MASSES else 'zero or positive'}, got {lowest}"


def _mass_problem(matrices: Tensor) -> str | None:
    requirement = "be a symmetric positive definite matrix"
    sizes = matrices.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    asymmetry = (matrices - matrices.mT).abs()
    if (asymmetry > MATRIX_TOLERANCE * sizes[..., None] * sizes[..., None, :]).any():
        return f"{requirement}, got one that differs from its transpose by {asymmetry.max():.3g}"
    if torch.linalg.cholesky_ex(matrices).info.any():
        return f"{requirement}, got one with eigenvalue {torch.linalg.eigvalsh(matrices).min():.3g}"
    return None


def _friction_problem(matrices: Tensor) -> str | None:
    rates = torch.linalg.eigvals(matrices)
    if (rates.real.amin(-1) >= -MATRIX_TOLERANCE * rates.abs().amax(-1)).all():
        return None
    return f"have no negative eigenvalue, got a matrix with eigenvalue {rates.real.min():.3g}"
