"""Running several methods side by side on one chunk of paths."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._model.sde import LangevinSDE
from ..._torchsde.stepping import grid_for, take_steps
from ..._warnings import collected_stability_warnings
from ..shards import rebuilt
from ..tabulated import TabulatedBrownian
from .shared_path import SharedPath

# What a method raises to refuse a step, and what a potential raises on a path that is lost.
_REFUSALS = (ValueError, torch.linalg.LinAlgError)


@dataclass
class Run:
    """One method at one step size. A failure ends it, and is kept rather than raised."""

    method: str
    h: float
    y: Tensor
    carried: tuple[Tensor, ...] = ()
    seconds: float = 0.0
    failure: str = ""
    caution: str = ""

    def advance(self, sde: LangevinSDE, steps: range, bm: TabulatedBrownian) -> None:
        if self.failure:
            return
        with collected_stability_warnings() as cautions:
            started = _clock(self.y)
            try:
                states, self.carried = take_steps(
                    sde, self.y, self.carried, method=self.method, h=self.h, steps=steps, bm=bm
                )
            except _REFUSALS as error:
                self.fail(f"refused: {error}")
                return
            self.seconds += _clock(self.y) - started
        self.y, self.caution = states[0], self.caution or "".join(cautions[:1])
        if not self.y.isfinite().all():
            self.fail("diverged: some paths stopped being finite.")

    def fail(self, reason: str) -> None:
        self.failure, self.y = reason, torch.full_like(self.y, torch.nan)


def run_together(
    sde: LangevinSDE,
    y0: Tensor,
    first_path: int,
    methods: Sequence[str],
    count: int,
    path: SharedPath,
    report_steps: Callable[[int], object],
) -> list[Run]:
    """Take `count` steps of each method. Their noise is made once, and is not timed."""
    runs = [Run(method, path.t1 / count, y0) for method in methods]
    for steps, bm in path.windows(count, y0, first_path):
        for run in runs:
            run.advance(sde, steps, bm)
        report_steps(len(steps) * len(runs))
    return runs


def forces_per_step(sde: LangevinSDE, y0: Tensor, method: str, h: float) -> float:
    """Count the calls of the user's function that a second step adds. NaN if it is refused.

    This also pays the costs of a first call, which would distort the timings.
    """
    name = "force" if sde.potential is None else "potential"
    calls: list[int] = []

    def counted(*arguments: Tensor) -> Tensor:
        calls[-1] += 1
        return getattr(sde, name)(*arguments)

    model = rebuilt(sde, y0, slice(None), **{name: counted})
    bm = grid_for(sde, y0, method, h)
    for count in (1, 2):
        calls.append(0)
        try:
            with collected_stability_warnings():
                ys, _ = take_steps(model, y0, method=method, h=h, steps=range(count), bm=bm)
        except _REFUSALS:
            return torch.nan
        if not ys.isfinite().all():
            return torch.nan
    return calls[1] - calls[0]


def _clock(y: Tensor) -> float:
    if y.device.type != "cpu":
        torch.get_device_module(y.device).synchronize()
    return time.perf_counter()
