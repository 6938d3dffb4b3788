"""Multilevel quasi-Monte Carlo (Giles and Waterhouse, 2009): which term to sample next.

The mean at the finest step is the mean at a coarse base, plus the change that each halving brings.
A change is measured on one Brownian path, so it hardly varies and needs few of the costly paths.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .bounds import Bias, Measured, bias_after, sampling_error
from .tally import Tally, Term

# With a change that varies more than this share of the value, the coarser run saves no work.
_LOOSE_COUPLING = 1 / 16
_LARGEST_SHARE_OF_BIAS = 1 / 3


class Estimate(NamedTuple):
    """Tensors run along the observables."""

    mean: Tensor
    sampling: Tensor
    bias: Tensor
    rounding: Tensor
    steps: int
    paths: int

    @property
    def error(self) -> Tensor:
        return self.sampling + self.bias + self.rounding


class Ladder:
    """The tallies of a base and of successive halvings.

    If `is_exhaustive`, there is no noise and every start is run, so only the bias is left.
    """

    def __init__(self, base: int, eps: float, *, is_exhaustive: bool) -> None:
        self.base, self.eps, self.is_exhaustive = Term(base, False), eps, is_exhaustive
        self.tallies: dict[Term, Tally] = {}

    @property
    def halvings(self) -> list[Term]:
        return sorted(term for term in self.tallies if term.is_coupled)

    @property
    def finest(self) -> Term:
        return max(self.tallies, default=self.base)

    def add(self, term: Term, tally: Tally) -> None:
        self.tallies[term] = self.tallies[term].merged(tally) if term in self.tallies else tally
        for halving in reversed(self.halvings):
            if halving.steps > self.base.steps and self._is_better_base(halving):
                self._move_base(halving.steps)

    def discard(self, steps: int) -> None:
        """Forget all that came from runs of `steps` steps or fewer."""
        if steps >= self.base.steps:
            self._move_base(2 * steps)
        for halving in self.halvings:
            if halving.steps <= 2 * steps:
                del self.tallies[halving]

    def estimate(self) -> Estimate | None:
        if self.base not in self.tallies:
            return None
        means, stderrs = zip(*map(self.measured, self._summed), strict=True)
        mean = torch.stack(means).sum(0)
        is_bounded = len(self.halvings) >= 2
        return Estimate(
            mean,
            sampling_error(torch.stack(stderrs)),
            self._bias().bound if is_bounded else torch.full_like(mean, math.inf),
            self._rounding(),
            self.finest.steps,
            sum(self.tallies[term].paths for term in self._summed),
        )

    def next_term(self) -> Term:
        """The term whose paths, when doubled, lower the largest error most for their cost."""
        estimate, finer = self.estimate(), Term(2 * self.finest.steps, True)
        if estimate is None:
            return self.base
        if len(self.halvings) < 2 or self.is_exhaustive:
            return finer
        worst, bias = int(estimate.error.argmax()), self._bias()
        if (
            bias.certain[worst]
            > _LARGEST_SHARE_OF_BIAS * (estimate.bias + estimate.sampling)[worst]
        ):
            return finer

        def gain(term: Term) -> float:
            lowered = [self.measured(t).stderr / (2 if t == term else 1) for t in self._summed]
            total = estimate.sampling - sampling_error(torch.stack(lowered))
            if term == self.finest:
                total += bias.per_stderr * self.measured(term).stderr / 2
            return float(total[worst]) / (term.cost * self.tallies[term].paths)

        return max([*self._summed, self.finest], key=gain)

    def measured(self, term: Term) -> Measured:
        """The standard error allows for one more path, as extreme as any that could be expected.

        So an event that no path has met still leaves three paths' worth: the rule of three.
        """
        tally = self.tallies[term]
        if self.is_exhaustive:
            return Measured(tally.samples.mean, torch.zeros_like(tally.samples.mean))
        span = self.span()
        jump = torch.where(span > 0, span, 1.0)
        extreme = torch.where(tally.has_plateau, jump, tally.samples.largest_deviation)
        return Measured(tally.samples.mean, tally.samples.stderr.hypot(extreme / tally.paths))

    def span(self) -> Tensor:
        """From the lowest value that any path gave to the highest."""
        values = [tally.values for tally in self.tallies.values()]
        highest = torch.stack([each.highest for each in values]).amax(0)
        return highest - torch.stack([each.lowest for each in values]).amin(0)

    @property
    def _summed(self) -> list[Term]:
        return [self.base, *(term for term in self.halvings if term.steps > self.base.steps)]

    def _bias(self) -> Bias:
        return bias_after([self.measured(term) for term in self.halvings[-3:]], self._rounding())

    def _rounding(self) -> Tensor:
        values = self.tallies[self.finest].values
        size = values.mean.hypot(values.variance.sqrt())
        return 2 * self.eps * math.sqrt(self.finest.steps) * size

    def _is_better_base(self, halving: Term) -> bool:
        if self.is_exhaustive:
            return True
        tally = self.tallies[halving]
        variance = tally.values.variance
        is_loose = tally.samples.variance > _LOOSE_COUPLING * variance
        # Among the base's many paths, a few may have come close to blowing up.
        is_wild = _LOOSE_COUPLING * self.tallies[self.base].values.variance > variance
        return bool((is_loose | is_wild & ~tally.has_plateau).any())

    def _move_base(self, steps: int) -> None:
        """The new base goes on from the paths that its halving has run."""
        self.tallies.pop(self.base, None)
        self.base = Term(steps, False)
        if (tally := self.tallies.get(Term(steps, True))) is not None:
            self.tallies[self.base] = tally.uncoupled()
