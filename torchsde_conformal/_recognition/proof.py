"""Proving a structure from a trace of `f` and `g`, so that a kernel needs no audit.

A kernel repeats the traced operations and no others. If those can only give a force of the time
and the positions, plus constant multiples of the velocities, and a constant noise, then what holds
at one state holds at all. An eager step runs the user's Python again, so it is always audited.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._backends.compiled.trace import Trace, View
from .._backends.native.lowering import Fixed, still_holds
from .._containers import LRUCache, mapped, tensors_of
from .._model.bound import BoundModel
from .._model.coefficients import EXACT, converted
from .._model.course import Coefficients, fingerprint_of
from .._model.layout import Layout
from .._modes import is_transformed, retain_saved_tensors
from .._schemes.scheme import State
from .findings import Findings, Question, model_of
from .hypothesis import Recognised, supposed
from .probes import differs
from .readers import Form, Reader
from .structure import Doubts
from .terms import CONSTANT, INTEGRAL, LINEAR, POSITION, TIME, Terms, terms_of

# Beyond this the proof would take seconds, and the native kernel is not used.
_WIDEST = 2**14
_SPEEDS = {torch.float32: 2.0**60, torch.float64: 2.0**500}

# By the calls and the values that they read, which together are the function itself.
_proved: LRUCache[list[Findings]] = LRUCache(64)
_terms: LRUCache[list[tuple[list[Terms], Fixed]]] = LRUCache(64)


class _Traced(NamedTuple):
    trace: Trace
    t: View
    y: View
    results: tuple[View, View]  # the drift, and a sample of the noise

    @property
    def key(self) -> Hashable:
        return self.t, self.y, self.results, *self.trace.calls


def for_a_kernel(question: Question) -> BoundModel:
    """The proved model if there is one, and else the audited."""
    audited = partial(supposed, question, Doubts())
    if (traced := _traced(question)) is None:
        return audited()
    values, dynamics = fingerprint_of(traced.trace.captured), question.dynamics
    settings = question.scalar_friction, dynamics.channels, dynamics.is_diagonal
    slot = _proved.get(None if values is None else (traced.key, values, settings), list)
    if not slot:
        model: Any = audited()
        if (findings := _proof(model.hypothesis, traced)) is None:
            return model
        slot.append(findings)
    return model_of(question, slot[0])._replace(audited=audited)


def _traced(question: Question) -> _Traced | None:
    dynamics, trace = question.dynamics, Trace()
    if dynamics.logqp or is_transformed() or not question.y0.is_cpu or dynamics.width > _WIDEST:
        return None
    t, y = question.times[0].clone(), question.y0.clone(memory_format=torch.contiguous_format)
    inputs = trace.declare(t), trace.declare(y)
    try:
        with retain_saved_tensors(saved=False), trace.recording():
            rate, kick = dynamics.f(t, y), dynamics.sample_kick(t, y)
    except Exception:  # if the fault is in the user's function, the probes will raise it again
        return None
    # In training, the audit also carries the gradient of a term that starts at zero.
    if torch.is_grad_enabled() and (rate.requires_grad or kick.requires_grad):
        return None
    return _Traced(trace, *inputs, (trace.view(rate), trace.view(kick)))


@torch.no_grad()
def _proof(hypothesis: Recognised, traced: _Traced) -> Findings | None:
    findings = hypothesis.findings
    if findings.has_remainder or findings.coefficients.schedules:
        return None
    terms = _terms_in(traced, findings.layout)
    if not terms or not _has_the_form(terms[0], terms[1], findings):
        return None
    if (given := _exact_coefficients(hypothesis)) is None or _fails_at_a_probe(hypothesis):
        return None
    d, numbers = findings.layout.dimension, fingerprint_of(tensors_of(tuple(given.values())))
    coefficients = Coefficients(given, d, numbers and (d, *given, numbers))
    return findings._replace(coefficients=coefficients, is_driven=not terms[0].are_within(~TIME))


def _terms_in(traced: _Traced, layout: Layout) -> list[Terms]:
    """Of the drift and of the noise. There are none if the graph lacks an operation."""
    roles = map(tuple, (layout.positions, layout.momenta, layout.integrals))
    slot = _terms.get((traced.key, *roles), list)
    if not (slot and still_holds(slot[0][1], traced.trace)):
        try:
            slot[:] = [terms_of(*traced, layout)]
        except Exception:
            slot[:] = [([], {})]
    return slot[0][0]


def _has_the_form(drift: Terms, noise: Terms, findings: Findings) -> bool:
    layout = findings.layout

    def is_linear(name: str, rates: Terms, beside: int) -> bool:
        is_dense = findings.coefficients.given[name].matrix is not None  # type: ignore[union-attr]
        return rates.are_within(LINEAR | beside) and (is_dense or rates.are_elementwise())

    force = CONSTANT | TIME | POSITION
    return (
        noise.are_within(CONSTANT)
        and drift.are_within(~INTEGRAL)
        and is_linear("position_rate", drift.at(layout.positions), 0)
        and is_linear("friction", drift.at(layout.momenta), force)
    )


def _exact_coefficients(hypothesis: Recognised) -> dict[str, Any] | None:
    """Read at a speed beside which the force vanishes, they owe no digit to the start.

    `None` if the probes, at their usual speeds, found others.
    """
    given: dict[str, Any] = dict(hypothesis.findings.coefficients.given)
    t, _, y, _ = hypothesis.structure.probes
    for name in ("position_rate", "friction"):
        reader, form = cast(tuple[Reader, Form], hypothesis.structure.coefficients[name])
        reader = replace(reader, amplitude=_SPEEDS[y.dtype])
        exact: Any = reader.raw(t, y, form.is_dense)[form.is_dense]
        probed = converted(given[name], y)[form.is_dense]
        if not exact.isfinite().all() or differs(exact, probed)[:, : reader.real].any():
            return None
        given[name] = converted(reader.read(t, y, form), EXACT)
    return {name: mapped(Tensor.clone, value) for name, value in given.items()}


def _fails_at_a_probe(hypothesis: Recognised) -> bool:
    model, (_, t, _, y) = hypothesis.model, hypothesis.structure.probes
    q, p, z = model.layout.split(y)
    rate = None if model.integrand is None else model.integrand(t, q, p)
    return hypothesis.refutes(hypothesis.opened(t, State(q, p, z=z, z_rate=rate)).evidence)
