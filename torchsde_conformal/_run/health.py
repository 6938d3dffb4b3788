"""Watching a run for paths that go wrong."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._model.bound import UNREACHABLE_CONTROL, BoundModel
from .._model.state import has_finite_sum
from .._modes import all_values, is_transformed, untransformed
from .._schemes.integrator import Integrator
from .._schemes.scheme import INDEFINITE, UNCONVERGED, UNREACHABLE, State
from .._warnings import StabilityWarning, warn
from .limits import rounding_losses
from .timeline import Timeline

# A check makes the device synchronise. What goes wrong stays in the state, and so rare checks miss
# nothing.
_STEPS_BETWEEN_CHECKS = 512


class Refuted(Exception):
    """The run cannot rely on what was believed of a recognised model, and must start again."""

    def __init__(self, better_model: Callable[[], BoundModel]) -> None:
        self.better_model = better_model


class Monitor:
    def __init__(
        self,
        integrator: Integrator,
        timeline: Timeline,
        steps: range,
        start: State,
        replay: Callable[[State, int, int], State] | None,
    ) -> None:
        """`replay` goes from a state and its step to a later step, to find when a path was lost."""
        self.integrator, self.timeline, self.steps = integrator, timeline, steps
        self.start, self.checked, self.replay = start, steps.start, replay
        self.last_good = steps.start, start
        self.first_loss: str | None = None

    def watch(self, done: int, state: State) -> None:
        if done - self.checked < _STEPS_BETWEEN_CHECKS and done != self.steps.stop:
            return
        self.checked = done
        self._weigh_evidence(state)
        if state.cost is not None and _count(state.fault == UNREACHABLE):
            raise ValueError(UNREACHABLE_CONTROL)
        if self.first_loss is None:
            if _lost_paths(state):
                self.first_loss = self._failure_time(done)
            else:
                self.last_good = done, state

    def report(self, end: State) -> None:
        """Say all that went wrong in one warning."""
        scheme, paths, findings = self.integrator.scheme, end.q.shape[0], []
        if self.first_loss is not None:
            spoilt = (
                ", but the gradient of anything that the paths share will be NaN, even if the "
                "loss leaves those out"
            )
            findings.append(
                f"{_lost_paths(end)} of {paths} paths stopped being finite, the first "
                f"{self.first_loss}; the other paths' values are "
                f"unaffected{spoilt}"
            )
        if end.fault is not None and _count(end.fault != 0):
            if count := _count(end.fault == UNCONVERGED):
                findings.append(f"the implicit solve did not converge for {count} of {paths} paths")
            if count := _count(end.fault == INDEFINITE):
                findings.append(
                    f"the implicit system stopped being positive definite for {count} of {paths} "
                    "paths, where the potential is too concave for this step"
                )
        if findings:
            other = ', or method="conformal4"' if scheme.is_implicit else ""
            warn(
                f"{scheme.name}: {'; '.join(findings)}. Try a `dt` below "
                f"{self.timeline.longest_step:.3g}{other}, and check that the force is finite "
                "wherever the paths go.",
                StabilityWarning,
            )
        elif losses := rounding_losses(self.integrator, self.timeline, self.steps, self.start, end):
            warn(
                f"{scheme.name}: rounding in float32 distorts {', and '.join(losses)}. Use "
                "float64, or a longer `dt`.",
                StabilityWarning,
            )

    def _weigh_evidence(self, state: State) -> None:
        hypothesis = self.integrator.model.hypothesis
        if hypothesis is not None and hypothesis.refutes(state.evidence):
            raise Refuted(partial(hypothesis.revised, state.evidence))

    @torch.no_grad()
    def _failure_time(self, bad: int) -> str:
        (good, state), replay = self.last_good, self.replay
        if replay is None or is_transformed():
            return f"before t={self.timeline.time_at(bad):.6g}"
        while bad - good > 1:
            middle = (good + bad) // 2
            reached = replay(state, good, middle)
            if _lost_paths(reached):
                bad = middle
            else:
                good, state = middle, reached
                self._weigh_evidence(state)  # a wrong structure may be what loses the path
        return f"at t={self.timeline.time_at(bad):.6g}"


def _count(condition: Tensor) -> int:
    counts = all_values(condition.sum())
    with untransformed():
        return int(counts.max())


def _lost_paths(state: State) -> int:
    parts = [x for x in (state.q, state.p, state.z, state.cost) if x is not None]
    if not is_transformed() and has_finite_sum(*parts):
        return 0
    return _count(~torch.cat(parts, dim=1).isfinite().all(dim=1))
