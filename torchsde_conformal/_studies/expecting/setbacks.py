"""What can cut a run of paths short, and when smaller steps are given up."""

import math
import threading
import time

MOST_STEPS = 2**30
# An unstable step shows within far fewer steps than this, or else later with each halving.
_LONG_SURVIVAL = 2**12
_MOST_UNDEFINED = 6


class Setback(Exception):
    """Every worker meets the same one, since they are exchanged like results."""


class Stopped(Setback):
    """By the time limit or by Ctrl-C."""


class FoundNoise(Setback):
    """Two paths from one start have parted, so running each start once is not enough."""


class BadStep(Setback):
    """A run of `steps` steps was refused, warned of or lost after `survived` of them."""

    def __init__(self, reason: str, steps: int, survived: int) -> None:
        super().__init__(reason, steps, survived)
        self.reason, self.steps, self.survived = reason, steps, survived


class Undefined(BadStep):
    """The paths are finite but an observable is not, perhaps because they strayed."""


class Patience:
    """Tells a step that is too long from a model that fails at any step."""

    def __init__(self, t1: float) -> None:
        self._t1, self._reached, self._undefined = t1, 0.0, 0

    def bear(self, failure: BadStep) -> None:
        """Raise a `ValueError` if another halving has no prospect."""
        reached, before = failure.survived / failure.steps, self._reached
        self._reached = reached
        self._undefined += isinstance(failure, Undefined)
        is_stuck = failure.survived >= _LONG_SURVIVAL and reached < min(1.25 * before, before + 0.1)
        if is_stuck or failure.steps >= MOST_STEPS or self._undefined >= _MOST_UNDEFINED:
            raise ValueError(
                f"`expectation` halved the step down to dt={self._t1 / failure.steps:.3g}, and "
                f"still {failure.reason}"
            ) from None


class Deadline:
    def __init__(self, seconds: float | None, interrupted: threading.Event) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds
        self._interrupted = interrupted

    def check(self) -> None:
        if self._interrupted.is_set():
            raise Stopped("it was interrupted")
        if time.monotonic() > self._end:
            raise Stopped("`max_seconds` ran out")
