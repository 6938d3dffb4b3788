"""The steps of a long run after which the observables are evaluated."""

from typing import Any, NamedTuple

from ..._arguments import finite_number, integer, positive_number
from ..arguments import steps_until


class Sampling(NamedTuple):
    h: float
    steps: int
    burnt: int
    every: int

    @staticmethod
    def of(*, t1: Any, dt: Any, burn_in: Any, every: Any) -> "Sampling":
        h, steps = positive_number("dt", dt), steps_until(t1, dt)
        duration = finite_number("burn_in", burn_in)
        burnt = steps_until(burn_in, dt, ("burn_in", "dt")) if duration > 0 else 0
        if duration < 0 or burnt >= steps:
            raise ValueError(
                f"`burn_in` must be zero or more, and end at least one step before "
                f"t1={steps * h:g}, got {duration}. Shorten it, or give a later `t1`."
            )
        if integer("every", every, at_least=1) > steps - burnt:
            raise ValueError(
                f"`every` must not exceed the {steps - burnt} steps after the burn-in, got "
                f"{every}. Lower it, or give a later `t1`."
            )
        return Sampling(h, steps, burnt, int(every))

    @property
    def interval(self) -> float:
        return self.every * self.h

    def within(self, chunk: range) -> range:
        """After how many of the steps in `chunk` each of its samples falls."""
        earlier = max(chunk.start - self.burnt, 0) // self.every
        first = self.burnt + (earlier + 1) * self.every - chunk.start
        return range(first, len(chunk) + 1, self.every)
