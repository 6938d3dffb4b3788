"""Checking a model whose drift another SDE calls."""

from torch import Tensor

from .._model.bound import BoundModel
from .._modes import is_transformed, retain_saved_tensors
from .check import check_field
from .memo import Pass, passes_of


def check_drift(model: BoundModel, t: Tensor, y: Tensor) -> None:
    """Only the first of the many calls is checked, since a check makes the device wait."""
    field = model.field
    if not field.is_potential or is_transformed():
        return
    passes, circumstances = passes_of(model.source, field.source), ("drift", y.dtype, y.shape[1])
    if circumstances not in passes:
        with retain_saved_tensors(saved=False):
            check_field(field, (t, t), model.layout.q_of(y.detach()), owner=model.source)
        passes[circumstances] = Pass({})
