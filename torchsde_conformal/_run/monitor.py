"""Watching a run for paths that stop being finite."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._autograd import leaves_of
from .._compat import engine
from .._modes import count_true, is_transformed
from .._steppers.base import State, Stepper
from .._warnings import StabilityWarning, warn

# A check makes the device synchronise. What goes wrong stays in the state, so rare checks miss
# nothing.
_STEPS_BETWEEN_CHECKS = 512


class Restart(Exception):
    """The run must start again with a better stepper."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper


class Monitor:
    def __init__(
        self,
        stepper: Stepper,
        steps: range,
        start: State,
        replay: Callable[[State, int, int], State] | None,
    ) -> None:
        """`replay` goes from a state and its step to a later step, to find when a path was lost."""
        self.stepper, self.steps, self.start, self.replay = stepper, steps, start, replay
        self.checked, self.last_finite = steps.start, (steps.start, start)
        self.first_loss: str | None = None

    def watch(self, done: int, state: State) -> None:
        if done - self.checked < _STEPS_BETWEEN_CHECKS and done != self.steps.stop:
            return
        self.checked = done
        if (better := self.stepper.revised(state)) is not None:
            raise Restart(better)
        if self.stepper.reports_lost_paths and self.first_loss is None:
            if self._lost_paths(state):
                self.first_loss = self._time_of_loss(done)
            else:
                self.last_finite = done, state

    def report(self, end: State) -> None:
        lost = None
        if self.first_loss is not None:
            share = f"{self._lost_paths(end)} of {len(self.stepper.output(end))} paths"
            lost = f"{share} stopped being finite, the first {self.first_loss}"
        self.stepper.report(self.start, end, self.steps, lost)

    @torch.no_grad()
    def _time_of_loss(self, bad: int) -> str:
        (good, state), replay, timeline = self.last_finite, self.replay, self.stepper.timeline
        if replay is None or is_transformed():
            return f"before t={timeline.time_at(bad):.6g}"
        while bad - good > 1:
            middle = (good + bad) // 2
            reached = replay(state, good, middle)
            if self._lost_paths(reached):
                bad = middle
            else:
                good, state = middle, reached
                if (better := self.stepper.revised(state)) is not None:
                    raise Restart(better)
        return f"at t={timeline.time_at(bad):.6g}"

    def _lost_paths(self, state: State) -> int:
        y = self.stepper.output(state).detach()
        if not is_transformed() and math.isfinite(y.sum().item()):
            return 0
        return count_true(~y.isfinite().all(dim=1))


def watch_gradients(outputs: Tensor, inputs: Sequence[Tensor], method: str) -> None:
    """Warn if a backward pass through finite `outputs` gives a gradient that is not finite."""
    if not outputs.requires_grad or is_transformed() or not outputs.detach().sum().isfinite():
        return
    roots = [outputs, *(x for x in inputs if x.requires_grad)]
    # The last few steps already use every parameter.
    leaves = {leaf for root in roots for leaf in leaves_of(root, limit=2000)}

    def begin(cotangent: Tensor | None) -> None:
        if cotangent is None or not _is_finite(cotangent):
            return
        gradients_are_finite: list[bool] = []
        handles = [
            leaf.register_hook(lambda x: gradients_are_finite.append(x is None or _is_finite(x)))
            for leaf in leaves
            if leaf.requires_grad
        ]

        def end() -> None:
            for handle in handles:
                handle.remove()
            if not all(gradients_are_finite):
                warn(
                    f"{method}: a gradient is NaN or infinite, although all paths are finite. A "
                    "function may lack a derivative where the paths go (sqrt or norm at zero, or "
                    "a NaN in the unused branch of torch.where); `kT` and `friction` have none "
                    "at zero unless you give `sigma`; and over a long chaotic run it overflows.",
                    StabilityWarning,
                )

        engine.queue_callback(end)

    outputs.register_hook(begin)


def _is_finite(x: Tensor) -> bool:
    try:
        return bool(x.detach().isfinite().all())
    except RuntimeError:  # a sparse gradient, or one of many under `is_grads_batched`
        return True
