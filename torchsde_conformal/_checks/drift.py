"""Checking a model whose drift another SDE calls."""

from torch import Tensor

from .._model.bound import BoundModel
from .._model.probes import check_derivatives
from .._model.transforms import is_transformed


def check_drift(model: BoundModel, t: Tensor, y: Tensor) -> None:
    if model.field.is_potential and not is_transformed():
        check_derivatives(model.field, t, model.layout.q_of(y), needs_jacobian=False)
