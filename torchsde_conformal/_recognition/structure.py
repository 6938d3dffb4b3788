"""Finding the simplest structure that fits a plain model at the probes."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._containers import mapped, tensors_of
from .._model.bound import Columns, Layout
from .._model.coefficients import EXACT, converted
from .._model.equation import Linear
from .._model.varying import Coefficients, fingerprint_of
from .._timeline import Timeline
from .coefficients import DriftReader, Form, NoiseReader, sampled
from .probes import Prober, Probes, agree, finite
from .roles import Roles

_SAMPLED_TIMES = 256
_GOLDEN = (5**0.5 - 1) / 2

# How a run has revised the guess of a coefficient: not at all, to a schedule, or to zero.
TRUSTED, VARIES, DROPPED = range(3)


Reading = tuple[Linear, Form]


class Revisions(NamedTuple):
    friction: int = TRUSTED
    noise: int = TRUSTED


UNREVISED = Revisions()


class Dependence(NamedTuple):
    """What one traced call shows. Where it cannot tell, a function depends on everything."""

    drift_on_time: bool
    noise_on_time: bool
    noise_on_state: bool
    is_autonomous: bool  # whether it is certain that neither reads the time at any state
    may_jump: bool  # in time
    trains_noise: bool


class Structure(NamedTuple):
    """What the probes found. It holds nothing of the user's model."""

    layout: Layout
    has_positions: bool
    is_coupled: bool
    scale: Tensor
    terms: Tensor
    forms: dict[str, Form]
    constants: Coefficients  # the values at the start
    noise_channels: Columns
    shares_coefficients: bool  # among the paths, even in time and in their gradients
    is_linear: bool  # whether `N` seems to be a force of the time and the positions alone
    is_additive: bool  # whether `G` seems to vanish. If not, `σ` is zero
    noise_follows_drift: bool  # whether `g` reads a value that `f` stored on the model

    @property
    def has_scalar_friction(self) -> bool:
        return self.constants.at(0.0).friction.is_scalar

    @property
    def padded_channels(self) -> list[int]:
        """The padding of the momenta has no noise, so any channel will do for it."""
        channels = list(self.noise_channels)
        missing = 0 if self.forms["sigma"].is_dense else self.layout.dimension - len(channels)
        return channels + channels[:1] * missing


def find_structure(
    prober: Prober,
    t: Tensor,
    y: Tensor,
    timeline: Timeline,
    reads: Dependence,
    revisions: Revisions,
) -> Structure:
    """From the state `y` at the time `t`. Call it inside `prober.isolated`."""
    times = _sample_times(timeline) if reads.drift_on_time or reads.noise_on_time else np.zeros(0)
    later = t.new_tensor(times[0]) if len(times) else t
    duration = timeline.knots[-1] - timeline.knots[0]
    probes = Probes.near(prober, (t, later), y, timeline.longest_step, duration)
    y, roles = probes.y0, Roles(prober, probes)
    layout, has_positions = roles.layout()
    is_coupled = has_positions or roles.are_coupled([t, *t.new_tensor(times[:32])])

    # A model that holds something for each path fails on one row.
    takes_one_row = bool((prober.f(t, y[:1]) + prober.kick(t, y[:1])).isfinite().all())
    rows = y[:1] if takes_one_row else y
    drift_times, noise_times = (times if x else times[:0] for x in reads[:2])
    rate, friction, is_linear = _drift(
        prober, probes, layout, drift_times, rows, revisions.friction
    )
    follows_drift = _noise_follows_drift(prober, probes)
    revision = DROPPED if follows_drift else revisions.noise
    sigma, channels, is_additive = _noise(prober, probes, layout, noise_times, rows, revision)

    found = {"position_rate": rate, "friction": friction, "sigma": sigma}
    given = {name: converted(mapped(Tensor.clone, x), EXACT) for name, (x, _) in found.items()}
    tensors = tensors_of(tuple(given.values()))
    numbers, d = fingerprint_of(tensors), layout.dimension
    return Structure(
        layout=layout,
        has_positions=has_positions,
        is_coupled=is_coupled,
        scale=probes.scale,
        terms=probes.terms,
        forms={name: form for name, (_, form) in found.items()},
        constants=Coefficients({**given}, d, numbers and (d, numbers)),
        noise_channels=channels,
        shares_coefficients=takes_one_row and all(len(x) == 1 for x in tensors),
        is_linear=is_linear,
        is_additive=is_additive,
        noise_follows_drift=follows_drift,
    )


def _sample_times(timeline: Timeline) -> np.ndarray:
    """Quasi-random times, which alias no period, and one between each pair of outputs."""
    knots, count = np.array(timeline.knots), min(max(timeline.total, 4), _SAMPLED_TIMES)
    shares = np.arange(1, 1 + count) * _GOLDEN % 1
    return np.append(knots[0] + (knots[-1] - knots[0]) * shares, (knots[:-1] + knots[1:]) / 2)


def _drift(
    prober: Prober, probes: Probes, layout: Layout, times: np.ndarray, rows: Tensor, revision: int
) -> tuple[Reading, Reading, bool]:
    """`M` and `Γ`, and whether they leave nothing but a force of the time and the positions."""
    reader, y = DriftReader.of(prober, layout, probes.scale, probes.terms), probes.y0
    (rate_form, friction_form), t, rough = reader.forms(probes, times, rows)
    if revision == VARIES and friction_form.is_exact:
        friction_form = friction_form._replace(varies=True)
    elif revision:
        friction_form, rough[1] = Form(is_exact=False), 0
    read = functools.cache(lambda is_dense: reader.read(t, y, is_dense))
    rate = read(rate_form.is_dense)[0] if rate_form.is_exact else rough[0]
    friction = -(
        read(friction_form.is_dense)[1] if friction_form.is_exact else rough[1].clamp(max=0)
    )
    M, damping = reader.simplified(0, rate), reader.simplified(1, friction)

    # A position may still leak, or have an offset.
    p, of_q = layout.p_of(probes.second), layout.q_of(prober.f(t, probes.second))
    size = layout.q_of(probes.terms) + mapped(torch.abs, M)(p.abs())
    is_linear = (
        rate_form.is_exact and friction_form.is_exact and bool(agree(of_q, M(p), size).all())
    )
    return (M, rate_form), (damping, friction_form), is_linear


def _noise(
    prober: Prober, probes: Probes, layout: Layout, times: np.ndarray, rows: Tensor, revision: int
) -> tuple[Reading, Columns, bool]:
    """`σ` with the channels that it reads, and whether that is all of the noise."""
    varies, checked = revision == VARIES, list(dict.fromkeys((probes.start, probes.later)))
    if len(times):
        kicks, times = sampled(lambda t: prober.kick(t, rows), probes.start, times, rows.numel())
        varies |= not (agree(kicks, kicks[0]) | kicks.isnan()).all()
        changes = finite(kicks - kicks[0]).abs().flatten(1).amax(1)
        checked.append(probes.start.new_tensor(times[int(changes.argmax())]))

    def is_additive_at(t: Tensor) -> bool:
        here, *there = (prober.kick(t, y) for y in (probes.y0, probes.first, probes.second))
        size = here.abs() if prober.dynamics.is_diagonal else here.abs().amax(-1, keepdim=True)
        elsewhere = here[:, [*layout.positions, *layout.integrals]]
        return bool(agree(torch.stack(there), here, size).all()) and not elsewhere.any()

    is_additive = revision != DROPPED and all(map(is_additive_at, checked))
    reader = NoiseReader.of(prober, layout, checked, probes.y0)
    sigma = reader.simplified(is_additive * reader.read(probes.later, probes.y0))
    form = Form(reader.is_dense, varies and is_additive, is_additive)
    return (sigma, form), reader.channels, is_additive


def _noise_follows_drift(prober: Prober, probes: Probes) -> bool:
    """Whether `g` depends on the state at which `f` was last called."""
    kicks = []
    for y in (probes.first, probes.second):
        prober.f(probes.later, y)
        kicks.append(finite(prober.kick(probes.later, probes.first)))
    return not agree(*kicks).all()
