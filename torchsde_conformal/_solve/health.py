"""Watching a run: its progress, its step size, and paths that go wrong."""

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._model.equation import Equation
from .._schemes.scheme import INDEFINITE, UNCONVERGED, Scheme, State
from .._warnings import StabilityWarning, warn
from .loop import Loop
from .schedule import Span

# A check makes the device synchronise. Once a path is not finite it stays so, and so rare checks
# miss nothing.
_STEPS_BETWEEN_CHECKS = 512


def fastest_friction(equation: Equation) -> float:
    rates = equation.friction.scale
    return rates.max().item() if rates.numel() else 0.0


def check_damping(scheme: Scheme, equation: Equation, h: float) -> None:
    if scheme.damping_limits is None:
        return
    friction = fastest_friction(equation)
    safe, limit = scheme.damping_limits
    if friction * h <= safe * (1 + 1e-6):
        return
    found = f"friction * dt = {friction:.6g} * {h:.6g} = {friction * h:.3g}"
    fix = f'Use `dt` <= {safe / friction:.3g}, or method="conformal4", which takes any friction.'
    if friction * h >= limit * (1 - 1e-6):
        raise ValueError(f"{scheme.name} needs friction * dt < {limit:g}, got {found}. {fix}")
    warn(
        f"{scheme.name} is inaccurate above friction * dt = {safe:g}, got {found}. {fix}",
        StabilityWarning,
    )


def run_watched(loop: Loop, y0: Tensor, stops: list[int], *, progress: bool) -> Tensor:
    """Run from the start, and report everything that went wrong in one warning."""
    monitor = _Monitor(loop, y0)
    if not progress:
        ys = loop.run(y0, 0, stops, monitor.watch)
    else:
        with tqdm(total=stops[-1], desc=loop.problem.scheme.name, unit="step") as bar:

            def watch(span: Span, state: State) -> None:
                monitor.watch(span, state)
                bar.update(span.count)

            ys = loop.run(y0, 0, stops, watch)
    monitor.report()
    return ys


class _Monitor:
    def __init__(self, loop: Loop, y0: Tensor) -> None:
        self.loop = loop
        self.state = State(*y0.chunk(2, dim=1))
        self.last_good = (0, self.state)
        self.failure_time: float | None = None

    def watch(self, span: Span, state: State) -> None:
        self.state, done = state, span.first + span.count
        is_due = (
            done - self.last_good[0] >= _STEPS_BETWEEN_CHECKS or done == self.loop.schedule.total
        )
        if is_due and self.failure_time is None:
            if _lost_paths(state.q, state.p):
                self.failure_time = self._find_failure(done)
            self.last_good = (done, state)

    def report(self) -> None:
        name, paths = self.loop.problem.scheme.name, len(self.state.q)
        findings = []
        if self.failure_time is not None:
            findings.append(
                f"{_lost_paths(self.state.q, self.state.p)} of {paths} paths stopped being finite, "
                f"the first at t={self.failure_time:.6g}; the other paths are unaffected"
            )
        if self.state.fault is not None and self.state.fault.any():
            if count := int((self.state.fault == UNCONVERGED).sum()):
                findings.append(f"the implicit solve did not converge for {count} of {paths} paths")
            if count := int((self.state.fault == INDEFINITE).sum()):
                findings.append(
                    f"the implicit system stopped being positive definite for {count} of {paths} "
                    "paths, where the potential is too concave for this step"
                )
        if findings:
            other = ', or method="conformal4"' if self.state.fault is not None else ""
            warn(
                f"{name}: {'; '.join(findings)}. Try a `dt` below "
                f"{self.loop.schedule.longest_step:.3g}{other}, and check that the force is finite "
                "wherever the paths go.",
                StabilityWarning,
            )

    @torch.no_grad()
    def _find_failure(self, last: int) -> float:
        """Replay the steps since the last good check, and look at each."""
        first, state = self.last_good
        for span, block in self.loop.blocks(torch.cat([state.q, state.p], dim=1), first, last):
            for index in range(span.count):
                if _lost_paths(block.qs[index], block.ps[index]):
                    return float(self.loop.schedule.time_at(span.first + index + 1))
        return float(self.loop.schedule.time_at(last))


def _lost_paths(q: Tensor, p: Tensor) -> int:
    q, p = q.detach(), p.detach()
    if (q.sum() + p.sum()).isfinite():
        return 0
    return int((~(q.isfinite() & p.isfinite()).all(dim=1)).sum())
