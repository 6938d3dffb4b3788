"""Running several methods side by side on one chunk of paths."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._model.calls import intercepted
from ..._run.run import Run
from ..._schemes import SCHEMES
from ..._warnings import collected_stability_warnings
from ..subject import Subject
from ..tabulated import TabulatedBrownian
from .shared_path import SharedPath

# What a method raises to refuse a step, and what a potential raises on a path that is lost.
_REFUSALS = (ValueError, torch.linalg.LinAlgError)


@dataclass
class Trial:
    """One method at one step size. A failure ends it, and is kept rather than raised."""

    method: str
    y: Tensor
    march: Run | None = None
    carried: tuple[Tensor, ...] = ()
    seconds: float = 0.0
    failure: str = ""
    caution: str = ""

    def advance(self, assemble: Callable[..., Run], steps: range, bm: TabulatedBrownian) -> None:
        if self.failure:
            return
        with collected_stability_warnings() as cautions:
            try:
                self.march = self.march or assemble(self.method, bm)
                started = _clock(self.y)
                _, y, self.carried = self.march.solve(
                    self.y, steps.start, [steps.stop], self.carried, bm
                )
            except _REFUSALS as error:
                self.fail(f"refused: {error}")
                return
            self.seconds += _clock(self.y) - started
        self.y, self.caution = y, self.caution or "".join(cautions[:1])
        if not self.y.isfinite().all():
            self.fail("diverged: some paths stopped being finite.")

    def fail(self, reason: str) -> None:
        self.failure, self.y = reason, torch.full_like(self.y, torch.nan)


def run_together(
    subject: Subject,
    rows: slice,
    methods: Sequence[str],
    count: int,
    path: SharedPath,
    compile: bool,
    report_steps: Callable[[int], object],
) -> list[Trial]:
    """Take `count` steps of each method. Their noise is made once, and is not timed."""

    def assemble(method: str, bm: TabulatedBrownian) -> Run:
        is_compiled = compile and method in SCHEMES
        return subject.march(rows, method, path.t1 / count, count, bm, is_compiled)

    trials = [Trial(method, subject.y0[rows]) for method in methods]
    for steps, bm in path.windows(count, subject.y0[rows], rows.start):
        for trial in trials:
            trial.advance(assemble, steps, bm)
        report_steps(len(steps) * len(trials))
    return trials


def forces_per_step(subject: Subject, rows: slice, method: str, h: float) -> float:
    """Count the calls of the user's function that a second step adds. NaN if it is refused.

    This also pays the costs of a first call, which would distort the timings.
    """
    calls: list[int] = []

    def counted(name: str, function: Any) -> Any:
        calls[-1] += name == subject.model.field.name
        return function

    bm = subject.grid(rows, method, h, seed=0)
    try:
        with collected_stability_warnings():
            march = subject.march(rows, method, h, 2, bm)
            for count in (1, 1, 2):  # the first may have to learn more about the model
                calls.append(0)
                with intercepted(counted):
                    y = march.solve(subject.y0[rows], 0, [count], bm=bm).y
    except _REFUSALS:
        return torch.nan
    return calls[2] - calls[1] if y.isfinite().all() else torch.nan


def _clock(y: Tensor) -> float:
    if y.device.type != "cpu" and hasattr(torch, y.device.type):
        torch.get_device_module(y.device).synchronize()
    return time.perf_counter()
