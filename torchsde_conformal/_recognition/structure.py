"""The simplest structure that the probes, and the runs so far, allow."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .._model.layout import Columns, Layout
from .._model.probing import restoring
from . import refusals
from .dynamics import Dynamics
from .probes import Probes, differs, first_column
from .readers import Form, Reader, friction_reader, noise_reader, rate_reader
from .roles import find_layout

# Finding the roles of the columns takes many calls, and the run will show if they have changed.
_layouts = WeakIdKeyDictionary()


class Doubts(NamedTuple):
    """What runs have refuted."""

    general: frozenset[str] = frozenset()  # these coefficients may vary in time and by path
    needs_remainder: bool = False
    barred: frozenset[int] = frozenset()  # these columns can only be velocities
    forgets: bool = False  # the roles that an earlier call found


class Coefficient(NamedTuple):
    reader: Reader
    form: Form | None


class Structure(NamedTuple):
    probes: Probes
    layout: Layout
    is_remembered: bool
    coefficients: dict[str, Coefficient]  # a friction without a form leaves a remainder
    channels: Columns  # those that `sigma` reads, in its order
    has_force: bool  # whether the drift is finite at rest
    sizes: Tensor  # of the terms in each rate


def find_structure(
    dynamics: Dynamics, times: tuple[Tensor, Tensor], y0: Tensor, doubts: Doubts
) -> Structure:
    # Made-up states must not reach the running statistics of a module.
    buffers = list(dynamics.sde.buffers()) if isinstance(dynamics.sde, nn.Module) else []
    with torch.no_grad(), restoring(buffers):
        dynamics.f(times[0], y0)  # so that the user sees the model's own errors
        probes = Probes.near(dynamics, times, y0)
        check_noise_is_additive(dynamics, probes.start, y0, probes.first)
        check_noise_is_additive(dynamics, probes.later, probes.second, probes.first)
        remembered = _remembered(dynamics)
        key = y0.shape[1], *(getattr(x, "__name__", "") for x in dynamics.sources.values())
        if key in remembered and not (doubts.forgets or doubts.barred):
            with contextlib.suppress(ValueError):
                return _with_layout(dynamics, probes, remembered[key], doubts, is_remembered=True)
        layout = find_layout(dynamics, probes, doubts.barred)
        if not doubts.barred:
            remembered[key] = layout
        return _with_layout(dynamics, probes, layout, doubts, is_remembered=False)


def check_noise_is_additive(dynamics: Dynamics, t: Tensor, y: Tensor, other: Tensor) -> None:
    first, second = (dynamics.sample_kick(t, x) for x in (y, other))
    size = first.abs() if dynamics.is_diagonal else first.abs().amax(-1, keepdim=True)
    if (is_off := differs(first, second, size) & (y + other).isfinite().all(1, True)).any():
        raise refusals.noise_depends_on_state(first_column(is_off))


def _remembered(dynamics: Dynamics) -> dict[Any, Layout]:
    try:
        return _layouts.setdefault(dynamics.sde, {})
    except TypeError:  # it takes no weak reference
        return {}


def _with_layout(
    dynamics: Dynamics, probes: Probes, layout: Layout, doubts: Doubts, *, is_remembered: bool
) -> Structure:
    rate, friction = (read(dynamics, layout, probes) for read in (rate_reader, friction_reader))
    if (rate_form := rate.form(probes)) is None:
        raise refusals.first_order(layout.positions[0], has_noise=False, was_position=False)
    channels, noise = _noise(dynamics, probes, layout, "sigma" in doubts.general)

    t, y, other = probes.later, probes.first, probes.second
    here, there = dynamics.f(t, y), dynamics.f(t, other)
    q = layout.q_of(y)
    at_rest = dynamics.f(t, layout.join(q, torch.zeros_like(q)))
    has_force = bool((at_rest.isfinite() | ~here.isfinite()).all())
    is_linear = has_force and not doubts.needs_remainder
    coefficients = {
        "position_rate": Coefficient(rate, rate_form),
        "friction": Coefficient(friction, friction.form(probes) if is_linear else None),
        "sigma": noise,
    }
    for name in doubts.general:
        reader, form = coefficients[name]
        if form is not None:
            general = form._replace(varies=True, takes_one_row=False, is_shared=False)
            is_scalar = form.is_scalar and name == "friction"  # as the implicit schemes need
            coefficients[name] = Coefficient(reader, general._replace(is_scalar=is_scalar))
    # The two states lie about a tenth apart, so this shows the terms that cancel at both.
    sizes = (here.abs() + at_rest.abs() + 10 * (here - there).abs()).nan_to_num(0, 0, 0)
    return Structure(probes, layout, is_remembered, coefficients, channels, has_force, sizes)


def _noise(
    dynamics: Dynamics, probes: Probes, layout: Layout, is_general: bool
) -> tuple[Columns, Coefficient]:
    """With a channel of its own for each velocity if it can be, and else as a matrix."""
    count, own = dynamics.channels, list(layout.momenta)
    choices: list[tuple[Columns, bool]] = []
    if dynamics.is_diagonal or (count == dynamics.width and not is_general):
        choices.append((own, False))
    elif count == len(own) and not is_general:
        choices.append((list(range(count)), False))
    for channels, is_dense in [*choices, (range(count), True)]:
        reader = noise_reader(dynamics, layout, channels, probes.first)
        if (form := reader.form(probes, may_be=(is_dense,))) is not None:
            return channels, Coefficient(reader, form)
    raise ValueError(
        f"The model's {list(dynamics.sources)[-1]} is not linear in the noise, or mixes more "
        "channels than can be read one by one. Give it a `g` instead."
    )
