"""What a run asks of the user's function."""

from typing import Any

from torch import Tensor

from .._model.field import Field
from .._model.probes import check_derivatives, check_promise


def check_field(
    field: Field,
    times: tuple[Tensor, Tensor],
    q: Tensor,
    *,
    owner: Any,
    derivatives: int,
    is_training: bool,
    solves_each_path: bool,
    promise: str | None,
) -> None:
    needed = derivatives > 0 or is_training
    holds_parameters = check_derivatives(
        field, times[0], q, needs_jacobian=needed, solves_each_path=solves_each_path
    )
    if holds_parameters and not needed:
        check_derivatives(field, times[0], q, needs_jacobian=True)
    if promise is not None:
        check_promise(promise, field, times, q)
