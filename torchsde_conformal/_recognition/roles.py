"""Which columns are positions, which velocities, and which only accumulate."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._model.layout import Layout
from . import refusals
from .dynamics import Dynamics
from .probes import Probes, differs

# Beyond this width, a position is found only if its rate is a multiple of one velocity.
WIDEST_DENSE = 1024
_MOST_SUSPECTS = 32


class _Linear(NamedTuple):
    """The columns whose rate is a linear map of other columns."""

    sources: dict[int, list[int]]
    factors: np.ndarray  # of those that have one source


def find_layout(dynamics: Dynamics, probes: Probes, barred: Collection[int]) -> Layout:
    """`barred` columns can only be velocities, which is right for any column."""
    t, y = probes.later, probes.first
    kicks = (dynamics.sample_kick(time, y) != 0 for time in (probes.start, t))
    is_noisy = _columns(torch.logical_or(*kicks))
    rate = dynamics.f(t, y)
    sources, factors = _linear_columns(dynamics, probes, rate, is_noisy)
    quiet = {k: x for k, x in sources.items() if not is_noisy[k] and k not in barred}
    feeding = {j for x in quiet.values() for j in x}

    def is_plain_position(k: int) -> bool:
        return bool(quiet.get(k)) and quiet.keys().isdisjoint(quiet[k])

    others = (k for k in (~is_noisy).nonzero()[0].tolist() if k not in feeding and k not in barred)
    integrals = _unread(dynamics, probes, rate, [k for k in others if not is_plain_position(k)])
    quiet = {k: x for k, x in quiet.items() if k not in integrals}
    positions, velocities = _choose_positions(quiet, factors)
    if not velocities and integrals:  # then a free particle's position was among those
        quiet |= {k: sources[k] for k in integrals if sources.get(k)}
        positions, velocities = _choose_positions(quiet, factors)
        integrals -= set(positions)

    for k in (k for k, x in sources.items() if x and is_noisy[k] and k not in velocities):
        if {*positions, *barred}.isdisjoint(sources[k]):
            raise refusals.noise_on_position(k)
    if not velocities:
        column = min(barred) if barred else int(is_noisy.argmin())
        raise refusals.first_order(column, bool(is_noisy[column]), was_position=bool(barred))
    taken = {*positions, *velocities, *integrals}
    rest = [k for k in range(dynamics.width) if k not in taken]
    return Layout(positions, [*velocities, *rest], sorted(integrals))


def _choose_positions(
    candidates: dict[int, list[int]], factors: np.ndarray
) -> tuple[list[int], dict[int, None]]:
    """The positions, and in the same order the velocities that move them."""
    feeding = {j for x in candidates.values() for j in x}
    positions, moving = set[int](), set[int]()
    # In a frictionless spring each of two columns moves the other, and the rate tells them apart.
    for k in sorted(candidates, key=lambda k: (k in feeding, factors[k] != 1, factors[k] < 0)):
        if k not in moving and positions.isdisjoint(candidates[k]):
            positions.add(k)
            moving.update(candidates[k])
    ordered = sorted(positions, key=lambda k: (not candidates[k], k))
    return ordered, dict.fromkeys(j for k in ordered for j in candidates[k])


def _linear_columns(
    dynamics: Dynamics, probes: Probes, rate: Tensor, is_noisy: np.ndarray
) -> _Linear:
    t, y, other, width = probes.later, probes.first, probes.second, dynamics.width
    columns, other_rate = torch.arange(width, device=y.device), dynamics.f(t, other)

    def feels(moved: Tensor) -> np.ndarray:
        return _columns(_changed(dynamics.f(t, torch.where(moved, other, y)), rate))

    # If a rate reads one column, moving those with one bit set spells out its number.
    source = np.zeros(width, dtype=np.int64)
    for bit in (1 << k for k in range((width - 1).bit_length())):
        source += bit * feels(columns & bit != 0)
    source = source.clip(max=width - 1)
    factors = rate / y[:, torch.from_numpy(source)]
    is_copy = ~_columns(differs(other_rate, factors * other[:, torch.from_numpy(source)]))
    is_still = ~_columns((rate != 0) | (other_rate != 0))
    is_copy &= (source != np.arange(width)) & _columns(rate.isfinite()) & ~is_still
    sources = {k: [int(source[k])] for k in is_copy.nonzero()[0].tolist()}
    sources |= {k: [] for k in is_still.nonzero()[0].tolist()}

    size = (rate.abs() + other_rate.abs()).nan_to_num(0, 0, 0)
    mixed = dynamics.f(t, 0.625 * y + 0.5 * other)
    is_linear = ~_columns(differs(mixed, 0.625 * rate + 0.5 * other_rate, size + size.amax(0)))
    is_linear &= _columns(rate.isfinite()) & ~is_copy & ~is_still
    is_open = is_linear & ~is_noisy
    is_open[source[is_copy & ~is_noisy]] = False
    if (
        (is_open.any() or not (is_copy & ~is_noisy).any())
        and is_linear.any()
        and width <= WIDEST_DENSE
    ):
        reads = np.stack([feels(columns == j) for j in range(width)], axis=1)
        for k in (is_linear & ~reads.diagonal()).nonzero()[0].tolist():
            sources[k] = reads[k].nonzero()[0].tolist()
    return _Linear(sources, factors[0].cpu().numpy())


def _unread(dynamics: Dynamics, probes: Probes, rate: Tensor, suspects: list[int]) -> set[int]:
    """Those that no rate depends on."""

    def are_unread(columns: list[int]) -> bool:
        y = probes.first.clone()
        y[:, columns] = probes.second[:, columns]
        return not _changed(dynamics.f(probes.later, y), rate).any()

    if not suspects or are_unread(suspects):
        return set(suspects)
    return {k for k in suspects if are_unread([k])} if len(suspects) <= _MOST_SUSPECTS else set()


def _changed(found: Tensor, before: Tensor) -> Tensor:
    return (found != before) & before.isfinite()


def _columns(is_marked: Tensor) -> np.ndarray:
    return is_marked.any(0).cpu().numpy()
