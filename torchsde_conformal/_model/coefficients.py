"""The forms in which users give a coefficient, and the values that each may take."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .linear import Linear

NAMES = ("friction", "kT", "sigma", "mass", "inverse_mass")
_MASSES = ("mass", "inverse_mass")
# Relative, and loose enough for a matrix that was computed in float32.
MATRIX_TOLERANCE = 1e-5


class PerSample(nn.Module):
    """Marks a coefficient as one scalar for each path.

    Args:
        values: Shape `(batch,)`. An `nn.Parameter` is learnable.
    """

    values: Tensor

    def __init__(self, values: Any) -> None:
        super().__init__()
        values = as_tensor("PerSample", values)
        if values.ndim != 1:
            raise ValueError(
                f"`PerSample` takes one value for each path, shape (batch,), got shape "
                f"{tuple(values.shape)}. Flatten it."
            )
        store(self, "values", values)

    def extra_repr(self) -> str:
        return f"{len(self.values)} paths"


def as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor) and not value.is_complex():
        return value if value.is_floating_point() else value.double()
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        # Going through NumPy would drop the items' gradients.
        return torch.stack([as_tensor(name, item) for item in value])
    try:
        return torch.from_numpy(np.array(value).astype(np.float64, casting="same_kind"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"`{name}` must be a real number, list, array or tensor, got {value!r}."
        ) from error


def store(module: nn.Module, name: str, value: Tensor | PerSample | None) -> None:
    """Register `value` so that `.to()`, `state_dict()` and optimisers find it."""
    if hasattr(module, name):
        delattr(module, name)
    if isinstance(value, nn.Module):
        module.add_module(name, value)
    elif isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value)


def as_linear(
    name: str, value: Tensor | PerSample, shape: tuple[int, ...], batch: int, like: Tensor
) -> Linear:
    """Tell the forms apart, and convert to the dtype and device of `like`."""
    if isinstance(value, PerSample):
        if len(value.values) != batch:
            raise ValueError(
                f"`{name}` is a PerSample of {len(value.values)} values, but there are {batch} "
                "paths. Give one value for each path."
            )
        return Linear(_convert(value.values, like)[:, None])

    value, d = _convert(value, like), math.prod(shape)
    if value.ndim == 0 or _is_per_coordinate(value.shape, shape):
        return Linear(
            value.reshape(1, 1) if value.numel() == 1 else value.expand(shape).reshape(1, d)
        )
    if value.ndim == 2 and name != "kT" and len(value) == d and value.numel() > 0:
        if value.numel() == 1:
            return Linear(value)
        if name == "sigma" or value.shape[1] == d:
            return Linear.dense(value)
    raise ValueError(_explain_shape(name, tuple(value.shape), shape, batch))


def check_values(name: str, coefficient: Linear) -> None:
    """Refuse values outside the coefficient's physical range."""
    values = coefficient.scale if coefficient.matrix is None else coefficient.matrix
    is_learned, values = values.requires_grad, values.detach()
    if not values.isfinite().all():
        problem = f"be finite, got {values[~values.isfinite()][0].item()}"
    elif name == "sigma":
        problem = None
    elif coefficient.matrix is None:
        problem = _sign_problem(values, may_be_zero=name not in _MASSES)
    else:
        problem = _mass_problem(values) if name in _MASSES else _friction_problem(values)
    if problem is not None:
        fix = (
            "If it is learned, keep it in range with torch.nn.utils.parametrize, or lower the "
            "learning rate."
            if is_learned
            else "Pass a value in that range."
        )
        raise ValueError(f"`{name}` must {problem}. {fix}")


def _convert(value: Tensor, like: Tensor) -> Tensor:
    # In this order, a device without float64 is never asked to hold it.
    if like.device.type == "cpu":
        return value.to(like.device).to(like.dtype)
    return value.to(like.dtype).to(like.device)


def _is_per_coordinate(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(given) == len(shape) and all(
        length in (1, full) for length, full in zip(given, shape, strict=True)
    )


def _explain_shape(name: str, given: tuple[int, ...], shape: tuple[int, ...], batch: int) -> str:
    d = math.prod(shape)
    matrix = {"kT": "", "sigma": f", a ({d}, m) matrix"}.get(name, f", a ({d}, {d}) matrix")
    message = (
        f"`{name}` has shape {given}, which does not fit coordinates of shape {shape}. Give a "
        f"scalar, one value per coordinate{matrix}, or a PerSample."
    )
    if given == (batch,):
        message += f" For one value per path, write PerSample({name})."
    elif given[1:] == (1,):
        message += f" For one value per path, write PerSample({name}[:, 0])."
    missing = len(shape) - len(given)
    if missing > 0 and _is_per_coordinate(given + (1,) * missing, shape):
        index = ", ".join([":"] * len(given) + ["None"] * missing)
        message += f" For one value per row of q, write {name}[{index}]."
    return message


def _sign_problem(values: Tensor, *, may_be_zero: bool) -> str | None:
    lowest = values.min().item() if values.numel() else math.inf
    if lowest > 0 or (may_be_zero and lowest == 0):
        return None
    return f"be {'zero or positive' if may_be_zero else 'positive'}, got {lowest}"


def _mass_problem(matrix: Tensor) -> str | None:
    requirement = "be a symmetric positive definite matrix"
    sizes = matrix.diagonal().abs().sqrt()
    asymmetry = (matrix - matrix.T).abs()
    if (asymmetry > MATRIX_TOLERANCE * torch.outer(sizes, sizes)).any():
        return f"{requirement}, got one that differs from its transpose by {asymmetry.max():.3g}"
    if torch.linalg.cholesky_ex(matrix).info != 0:
        return f"{requirement}, got one with eigenvalue {torch.linalg.eigvalsh(matrix)[0]:.3g}"
    return None


def _friction_problem(matrix: Tensor) -> str | None:
    rates = torch.linalg.eigvals(matrix)
    if rates.real.min() >= -MATRIX_TOLERANCE * rates.abs().max():
        return None
    return f"have no negative eigenvalue, got a matrix with eigenvalue {rates.real.min():.3g}"
