"""Guessing which columns are positions, which are velocities, and which only accumulate."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._model.bound import Layout
from .probes import Prober, Probes, agree, finite

# Beyond this width, a position is found only if its rate is a multiple of one velocity.
WIDEST_DENSE = 1024
_MOST_CANDIDATES = 32

Sources = dict[int, list[int]]  # the columns that each rate reads


class Roles:
    """What the rates read, at the probes' later time."""

    def __init__(self, prober: Prober, probes: Probes) -> None:
        self.prober, self.probes, self.width = prober, probes, probes.y0.shape[1]
        self.rate, self.other_rate = (self._f(y) for y in (probes.first, probes.second))
        times = dict.fromkeys((probes.start, probes.later))
        kicks = torch.cat([finite(prober.kick(t, probes.first)) for t in times])
        self.is_noisy = _in_any_path(kicks != 0)
        self.is_still = ~_in_any_path((self.rate != 0) | (self.other_rate != 0))
        self.columns = torch.arange(self.width, device=self.rate.device)

    def layout(self) -> tuple[Layout, bool]:
        """The roles, and whether any position was found. Unassigned columns count as velocities."""
        sources, factors = self._linear_rates()
        quiet = {k: x for k, x in sources.items() if not self.is_noisy[k]}
        feeding = {j for x in quiet.values() for j in x}

        def is_plain_position(k: int) -> bool:
            return bool(quiet.get(k)) and quiet.keys().isdisjoint(quiet[k])

        others = (k for k in _marked(~self.is_noisy) if k not in feeding)
        integrals = self._unread([k for k in others if not is_plain_position(k)])
        # In a frictionless spring each of two columns moves the other. The factor tells them apart.
        ranks = {k: (k in feeding, factors[k] != 1, factors[k] < 0) for k in sources}
        ranked = {k: sources[k] for k in sorted(sources, key=ranks.__getitem__)}
        chosen = _chosen({}, {k: x for k, x in ranked.items() if k in quiet.keys() - integrals})
        if not any(chosen.values()):  # a free particle's position is among the integrals
            chosen = _chosen(
                {}, {k: x for k, x in ranked.items() if k in quiet and (x or k not in integrals)}
            )
        chosen = _chosen(chosen, {k: x for k, x in ranked.items() if self.is_noisy[k] and x})
        if not any(chosen.values()) and self.width <= WIDEST_DENSE:
            chosen = _chosen(chosen, self._loose_positions())

        positions = sorted(chosen, key=lambda k: (not chosen[k], k))
        velocities = dict.fromkeys(j for k in positions for j in chosen[k])
        integrals = integrals - chosen.keys() if velocities else set()
        if len(positions) == self.width:
            positions = []
        taken = {*positions, *velocities, *integrals}
        rest = [k for k in range(self.width) if k not in taken]
        return Layout(tuple(positions), (*velocities, *rest), tuple(sorted(integrals))), bool(
            velocities
        )

    def are_coupled(self, times: Sequence[Tensor]) -> bool:
        """Whether a rate may read another column. A NaN shows that even behind a factor of zero."""
        y = self.probes.first
        for t in times:
            rate = self.prober.f(t, y)
            if not rate.isfinite().all():
                return True
            for half in self._halves():
                for moved in (self.probes.second, -y, torch.full_like(y, math.nan)):
                    changed = self.prober.f(t, torch.where(half, moved, y))
                    # An error makes every rate NaN, and a model may well refuse a NaN.
                    if (changed != rate)[:, ~half].any() and not self._fails(t, half, moved):
                        return True
        return False

    def _fails(self, t: Tensor, half: Tensor, moved: Tensor) -> bool:
        def zero(t: Tensor, y: Tensor) -> Tensor:
            return torch.zeros_like(self.prober.dynamics.f(t, y))

        return bool(self.prober.call(zero, t, torch.where(half, moved, self.probes.first)).any())

    def _halves(self) -> Iterator[Tensor]:
        """Masks of the columns, such that any two columns are separated by one of them."""
        for bit in _bits(self.width):
            yield from (self.columns & bit != 0, self.columns & bit == 0)

    def _f(self, y: Tensor) -> Tensor:
        return self.prober.f(self.probes.later, y)

    def _responding_to(self, moved: Tensor) -> np.ndarray:
        y = torch.where(moved, self.probes.second, self.probes.first)
        return _in_any_path((self._f(y) != self.rate) & self.rate.isfinite())

    def _reads(self) -> np.ndarray:
        return np.stack([self._responding_to(self.columns == j) for j in range(self.width)], axis=1)

    def _commutes_with_sum(self, a: float, b: float) -> np.ndarray:
        """For each rate, whether `f(a y + b y') = a f(y) + b f(y')` at the two probes."""
        y, other = self.probes.first, self.probes.second
        mixed = torch.where(torch.from_numpy(self.is_still).to(y.device), y, a * y + b * other)
        size = self.rate.abs() + self.other_rate.abs()
        fits = agree(self._f(mixed), a * self.rate + b * self.other_rate, size + size.amax(0))
        return ~_in_any_path(~fits)

    def _linear_rates(self) -> tuple[Sources, np.ndarray]:
        """The rates that are linear maps of other columns, and the factor if they read just one."""
        y, other = self.probes.first, self.probes.second
        # If a rate reads one column, moving those with one bit set spells out its number.
        source = np.zeros(self.width, dtype=np.int64)
        for bit in _bits(self.width):
            source += bit * self._responding_to(self.columns & bit != 0)
        source = source.clip(max=self.width - 1)
        index = torch.from_numpy(source)
        factors = self.rate / y[:, index]
        is_copy = ~_in_any_path(~agree(self.other_rate, factors * other[:, index]))
        is_copy &= (source != np.arange(self.width)) & ~self.is_still
        sources = {k: [int(source[k])] for k in _marked(is_copy)}
        sources |= {k: [] for k in _marked(self.is_still)}

        is_position = is_copy & ~self.is_noisy
        is_open = ~(is_copy | self.is_still | self.is_noisy)
        is_open[source[is_position]] = False
        if (is_open.any() or not is_position.any()) and self.width <= WIDEST_DENSE:
            is_linear = self._commutes_with_sum(0.625, 0.5) & ~is_copy & ~self.is_still
            if (is_linear & (is_open | ~is_position.any())).any():
                reads = self._reads()
                sources |= {k: _marked(reads[k]) for k in _marked(is_linear & ~reads.diagonal())}
        return sources, factors[0].cpu().numpy()

    def _loose_positions(self) -> Sources:
        """Columns that others move although their rate leaks, saturates or has an offset."""
        reads, is_affine = self._reads(), self._commutes_with_sum(16.0, -15.0)
        leaks = reads.diagonal().copy()
        np.fill_diagonal(reads, False)
        is_driven_by_noise = (reads & self.is_noisy).any(1)
        fits = reads.any(1) & (~leaks | (~self.is_noisy & (is_affine | is_driven_by_noise)))

        ranked = sorted(_marked(fits), key=lambda k: (self.is_noisy[k], leaks[k]))
        return {k: _marked(reads[k] & ~self.is_still) for k in ranked}

    def _unread(self, candidates: list[int]) -> set[int]:
        """The `candidates` that no rate depends on."""

        def are_unread(columns: list[int]) -> bool:
            moved = torch.from_numpy(np.isin(np.arange(self.width), columns))
            return not self._responding_to(moved.to(self.rate.device)).any()

        if not candidates or are_unread(candidates):
            return set(candidates)
        return (
            {k for k in candidates if are_unread([k])}
            if len(candidates) <= _MOST_CANDIDATES
            else set()
        )


def _chosen(positions: Sources, candidates: Sources) -> Sources:
    """Add candidates in their order, as long as no position moves another."""
    positions, velocities = dict(positions), {j for x in positions.values() for j in x}
    for k, sources in candidates.items():
        if k not in velocities and positions.keys().isdisjoint(sources):
            positions[k] = sources
            velocities.update(sources)
    return positions


def _bits(width: int) -> list[int]:
    return [1 << k for k in range((width - 1).bit_length())]


def _in_any_path(condition: Tensor) -> np.ndarray:
    return condition.any(0).cpu().numpy()


def _marked(condition: np.ndarray) -> list[int]:
    return condition.nonzero()[0].tolist()
