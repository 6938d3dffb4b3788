"""From a structure to a bound model, and from a refuted model to the next."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._model.bound import UNREACHABLE_CONTROL, BoundModel, Channels
from .._model.coefficients import EXACT, converted
from .._model.course import Coefficients
from .._model.linear import Linear
from .._model.probing import RandomState
from .._model.schedule import Schedule
from .._modes import holds_everywhere, is_transformed, retain_saved_tensors, untransformed
from . import refusals
from .audit import Audit, Evidence
from .findings import Findings, Question, model_of
from .readers import steady_friction
from .structure import Coefficient, Doubts, Structure, check_noise_is_additive, find_structure


@dataclass(frozen=True)
class Recognised(Audit):
    question: Question
    structure: Structure
    findings: Findings
    doubts: Doubts

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.dynamics.f(t, y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.dynamics.g(t, y)

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.dynamics.g_prod(t, y, v)

    def check_noise(self, t: Tensor, y: Tensor) -> None:
        check_noise_is_additive(self.dynamics, t, y.detach(), self.question.y0)

    def refutes(self, evidence: Evidence) -> bool:
        drift, noise, control = self.verdict(evidence)
        if not (drift or noise) and control - set(self.model.layout.momenta):
            raise ValueError(UNREACHABLE_CONTROL)
        return bool(drift or noise)

    def revised(self, evidence: Evidence) -> BoundModel:
        drift, noise, _ = self.verdict(evidence)
        layout, doubts = self.model.layout, self.doubts
        positions, momenta, integrals = map(
            set, (layout.positions, layout.momenta, layout.integrals)
        )
        general, barred = set(doubts.general), {*doubts.barred, *(drift | noise) & integrals}
        if self.structure.is_remembered and (drift | noise) - momenta:
            return supposed(self.question, doubts._replace(forgets=True))
        if noise & positions:
            raise refusals.noise_on_position(min(noise & positions))
        if noise & momenta and "sigma" in general:
            raise refusals.noise_depends_on_state(min(noise & momenta))
        if noise & momenta:
            general.add("sigma")
        if drift & positions:
            barred |= drift & positions if "position_rate" in general else set()
            general.add("position_rate")
        needs_remainder = doubts.needs_remainder
        if drift & momenta and self.model.extra_force is not None:
            barred |= integrals
        elif drift & momenta:
            needs_remainder = "friction" in general
            general.add("friction")
        revised = Doubts(frozenset(general), needs_remainder, frozenset(barred), doubts.forgets)
        return supposed(self.question, revised)


def supposed(question: Question, doubts: Doubts) -> BoundModel:
    """The model with the simplest structure that the probes and the `doubts` allow."""
    dynamics, random = question.dynamics, RandomState(question.y0.device)
    with untransformed(), retain_saved_tensors(saved=False), dynamics.repeating(random):
        structure = find_structure(dynamics, question.times, question.y0, doubts)
    with retain_saved_tensors(saved=False), dynamics.repeating(random):
        t, y = question.times[1], structure.probes.first
        trains_drift, trains_noise = (
            is_transformed() or (torch.is_grad_enabled() and function(t, y).requires_grad)
            for function in (dynamics.f, dynamics.sample_kick)
        )
        given = _coefficients(question, structure, trains_drift, trains_noise)
    random.restore()

    layout, d = structure.layout, structure.layout.dimension
    is_dense = structure.coefficients["sigma"].form.is_dense  # type: ignore[union-attr]
    own = list(structure.channels)
    own += [] if is_dense else own[:1] * (d - len(own))  # for the padding, whose sigma is zero
    used = own + (sorted(set(range(dynamics.channels)) - set(own)) if trains_noise else [])
    streams = None if used == list(range(dynamics.channels)) else range(len(used))
    friction = given["friction"]
    has_remainder = structure.coefficients["friction"].form is None
    if question.scalar_friction and not _is_scalar(structure.coefficients["friction"], friction):
        has_remainder = True
        friction = given["friction"] = _scalar_part(
            friction, float(question.times[0]), len(layout.momenta)
        )

    channels = Channels(dynamics.channels, None if streams is None else used, streams)
    findings = Findings(
        layout, Coefficients(given, d), channels, structure.has_force, has_remainder
    )
    model = model_of(question, findings)
    audit = dynamics, model, own, structure.sizes, trains_drift, trains_noise
    return model._replace(hypothesis=Recognised(*audit, question, structure, findings, doubts))


def _coefficients(
    question: Question, structure: Structure, trains_drift: bool, trains_noise: bool
) -> dict[str, Linear | Schedule]:
    (start, later), y = question.times, structure.probes.first
    given: dict[str, Linear | Schedule] = {}
    for name, (reader, form) in structure.coefficients.items():
        is_trained = trains_noise if name == "sigma" else trains_drift
        if form is None:
            scale = steady_friction(reader, start, y).scale
            is_shared = not is_trained and holds_everywhere(scale == scale[:1])
            given[name] = converted(Linear(scale[:1] if is_shared else scale), EXACT)
            continue
        if is_trained:  # equal values may still be different parameters
            stays_scalar = form.is_scalar and name == "friction" and question.scalar_friction
            form = form._replace(is_shared=form.takes_one_row, is_scalar=stays_scalar)
        if name == "sigma" and reader.real < reader.inputs:
            form = form._replace(is_scalar=False)

        def read(t: Tensor, reader: Any = reader, form: Any = form) -> Linear:
            return converted(reader.read(t, y, form), EXACT)

        size = (y.shape[1] if form.takes_one_row else y.numel()) * reader.inputs**form.is_dense
        schedule = Schedule(read, later.new_empty(0), structure.layout.dimension, None, size)
        given[name] = schedule if form.varies else read(later)
    return given


def _is_scalar(coefficient: Coefficient, friction: Linear | Schedule) -> bool:
    return coefficient.form.is_scalar if coefficient.form else friction.is_scalar  # type: ignore[union-attr]


def _scalar_part(friction: Linear | Schedule, t: float, real: int) -> Linear:
    scale, matrix = friction.at(t) if isinstance(friction, Schedule) else friction
    diagonal = scale if matrix is None else scale * matrix.diagonal(dim1=-2, dim2=-1)
    return Linear(diagonal[:, :real].mean(-1, keepdim=True))
