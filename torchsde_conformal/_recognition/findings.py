"""What was found of a model's structure, as plain data, and the bound model that it gives."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._model.bound import BoundModel, Channels
from .._model.coefficients import converted
from .._model.course import Coefficients
from .._model.field import Field, Time
from .._model.layout import Layout
from .dynamics import Dynamics


class Question(NamedTuple):
    dynamics: Dynamics
    times: tuple[Tensor, Tensor]
    y0: Tensor
    scalar_friction: bool


class Findings(NamedTuple):
    layout: Layout
    coefficients: Coefficients
    channels: Channels
    has_force: bool  # whether the drift is finite at rest
    has_remainder: bool
    is_driven: bool = True  # unless it is certain that the drift ignores the time


def model_of(question: Question, findings: Findings) -> BoundModel:
    dynamics, start = question.dynamics, question.times[0]
    layout, coefficients, channels, has_force, has_remainder, is_driven = findings

    def rates(t: Time, q: Tensor, p: Tensor) -> Tensor:
        return dynamics.f_consuming(start if t is None else t, layout.join(q, p))

    def force(t: Time, q: Tensor) -> Tensor:
        return layout.p_of(rates(t, q, torch.zeros_like(q))) if has_force else 0 * q

    damping: Any = converted(coefficients.given["friction"], question.y0) if has_remainder else None

    def remainder(t: Tensor, q: Tensor, p: Tensor) -> Tensor:
        return layout.p_of(rates(t, q, p)) - force(t, q) + damping(p)

    def integrand(t: Tensor, q: Tensor, p: Tensor) -> Any:
        return layout.z_of(rates(t, q, p)).contiguous()  # type: ignore[union-attr]

    def control(t: Tensor, q: Tensor, p: Tensor) -> Tensor:
        return layout.p_of(rates(t, q, p) - dynamics.h(t, layout.join(q, p)))

    return BoundModel(
        dynamics.sde,
        layout,
        coefficients,
        Field(force, False, is_driven, (layout.dimension,), dynamics.drift_source, label="f"),
        channels,
        start.new_empty(0),
        extra_force=remainder if has_remainder else None,
        integrand=integrand if layout.integrals else None,
        control=control if dynamics.logqp else None,
    )
