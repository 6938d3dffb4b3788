"""Averages over a long run, streamed in chunks of steps.

Chunks lie at fixed step numbers, and each is a pure function of the progress before it. Only whole
chunks are saved. So a resumed run repeats the very arithmetic of one that was never stopped.
"""

import math
import os
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from ..._arguments import finite_number, positive_number
from ..._model.coefficients import NAMES, PerSample
from ..._model.sde import LangevinSDE
from ..._noise.grid import GridBrownian
from ..._schemes import SCHEMES
from ..._torchsde.stepping import Steps, grid_for, take_steps
from ..._warnings import StabilityWarning, collected_stability_warnings, warn
from ..arguments import (
    check_method,
    check_observables,
    checked_seed,
    checked_start,
    steps_until,
)
from ..binding import check_force
from ..observables import Observable, Observer
from ..shards import model_for
from ..team import Team
from . import checkpoint as files
from .average import ErgodicAverage, summarise
from .identity import Identity
from .interrupts import deferred_interrupts
from .progress import Progress

# Long enough to hide the set-up of a call of sdeint.
_SHORTEST_CHUNK, _LONGEST_CHUNK = 8, 256
_CHUNK_ELEMENTS = 2**19


@torch.no_grad()
def ergodic_average(
    sde: LangevinSDE,
    y0: Tensor,
    *,
    t1: float,
    dt: float,
    observables: Mapping[str, Observable],
    method: str = "conformal4",
    burn_in: float = 0.0,
    seed: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    distributed: bool = False,
    compile: bool = False,
) -> ErgodicAverage:
    """Average observables over time and paths, in memory that does not grow with time.

    It warns if the paths disagree, as when they are stuck in different wells. If a path stops
    being finite, it stops with a `StabilityWarning`, and the averages are NaN.

    Args:
        sde: The model.
        y0: The states `(batch, 2d)` at time zero. One path is enough.
        t1: The run ends with the first step that reaches this time.
        dt: The step. Every step after the burn-in gives a sample.
        observables: Functions `fn(q, p) -> (batch,)` without side effects, by name.
        method: One of ours or of torchsde's.
        burn_in: The time to leave out at the start.
        seed: Fixes the noise. `None` takes the checkpoint's, or draws one from torch's global
            generator.
        checkpoint: A file in which to save the run now and then, at its end, and on Ctrl-C. If it
            exists, the run resumes from it, and `t1` may be later than before.
        checkpoint_seconds: The wall-clock time between saves.
        distributed: Whether to share the paths among the ranks of the default process group.
        compile: Whether to fuse the steps with `torch.compile`. For our methods only.

    Returns:
        The means with their standard errors, effective sample sizes and running curves, and the
        final state. Print it or plot it.

    Raises:
        ValueError: If `checkpoint` is damaged or from a different run. It is left untouched.
    """
    y0 = checked_start(sde, "y0", y0)
    check_observables(observables)
    _check_method(method, compile)
    h, steps, seed = positive_number("dt", dt), steps_until(t1, dt), checked_seed(seed)
    burnt = _burn_in_steps(burn_in, dt, steps)
    path = None if checkpoint is None else files.checked_path(checkpoint)
    interval = _checked_interval(checkpoint_seconds)

    names = list(observables)
    settings = {"t1": steps, "dt": h, "method": method, "burn_in": burnt, "seed": seed}
    team = Team.of(distributed, y0, observables=names, checkpoint=path is not None, **settings)
    model, y = model_for(sde, y0, team.rows), y0[team.rows]
    check_force(model, y)
    observer = Observer(sde, y0, team.rows, observables)

    saved, identity = None, Identity({}, {})
    if path is not None:
        identity = team.lead(
            lambda: Identity.of(sde, y0, observables, method=method, dt=h, burn_in=float(burn_in))
        )
        saved = team.lead(lambda: files.load(path, identity, seed, steps))
    start = saved or files.Checkpoint(
        identity, team.agree_on(seed), _chunk_steps(y0), Progress.at_start(y0, len(names))
    )
    bm = grid_for(model, y, method, h, seed=start.seed, first_path=team.rows.start)
    stream = _Stream(team, model, observer, bm, method, h, burnt, compile, path, interval, start)
    final = stream.collected(stream.run(steps))
    return summarise(
        final._replace(y=final.y.to(y0.device)),
        names,
        method=method,
        h=h,
        seed=start.seed,
        paths_are_alike=not any(_varies_by_path(getattr(sde, name)) for name in NAMES),
    )


@dataclass
class _Stream:
    """One worker's part of the run. All workers take each turn together."""

    team: Team
    model: LangevinSDE
    observer: Observer
    bm: GridBrownian
    method: str
    h: float
    burnt: int
    compile: bool
    path: Path | None
    interval: float
    start: files.Checkpoint
    save_due: float = -math.inf  # at once, so that a file that cannot be written fails early
    has_warned: bool = False

    def run(self, steps: int) -> Progress:
        length = self.start.chunk_steps
        progress = whole = self.start.progress.part(self.team.rows, self.bm.device)
        # An interrupt in the middle of an exchange would put the workers out of step.
        with (
            deferred_interrupts(self.team.size > 1 and self.path is not None) as pressed,
            self.team.progress_bar("ergodic_average", steps, progress.step) as bar,
        ):
            try:
                for first in range(progress.step, steps, length):
                    chunk = range(first, min(first + length, steps))
                    progress, turn = self._advance(progress, chunk, pressed)
                    bar.update(len(chunk))
                    if turn.lost:
                        break
                    if len(chunk) == length:
                        whole = progress
                    if turn.is_interrupted:
                        raise KeyboardInterrupt
                    if turn.is_save_due:
                        self._save(whole)
            except BaseException as error:
                # A run that fails at once leaves no file, which would bar the corrected run.
                if whole.step or isinstance(error, KeyboardInterrupt):
                    self._save(whole)
                raise
            self._save(whole)
        return progress

    def collected(self, progress: Progress) -> Progress:
        return Progress.joined(self.team.gather(lambda: progress.part(slice(None), "cpu")))

    def _advance(
        self, progress: Progress, chunk: range, pressed: threading.Event
    ) -> tuple[Progress, "_Turn"]:
        skipped = max(self.burnt - chunk.start, 0)
        taken: Steps
        samples: Tensor | None = None

        def work() -> _Turn:
            nonlocal taken, samples
            with collected_stability_warnings() as cautions:
                taken = take_steps(
                    self.model,
                    progress.y,
                    progress.carried,
                    method=self.method,
                    h=self.h,
                    steps=chunk,
                    bm=self.bm,
                    dense=True,
                    compile=self.compile,
                )
            if skipped < len(chunk):
                samples = self.observer(taken.states[skipped:])
            return _Turn(
                totals=None if samples is None else samples.sum(1),
                lost=int((~taken.states[-1].isfinite().all(1)).sum()),
                caution="".join(cautions[:1]),
                is_interrupted=pressed.is_set(),
                is_save_due=time.monotonic() >= self.save_due,
            )

        turn = _Turn.joined(self.team.gather(work))
        self._warn(turn, chunk)
        moved = progress._replace(
            step=chunk.stop, y=taken.states[-1].clone(), carried=taken.carried
        )
        if samples is not None and turn.totals is not None:
            moved = moved.with_samples(samples, turn.totals)
        return moved, turn

    def _warn(self, turn: "_Turn", chunk: range) -> None:
        if turn.lost:
            warn(
                f"{self.method}: {turn.lost} of {self.team.paths} paths stopped being finite "
                f"between t={chunk.start * self.h:.6g} and t={chunk.stop * self.h:.6g}, so the run "
                f"ends there and its averages are NaN. Try a `dt` below {self.h:.3g}.",
                StabilityWarning,
            )
        elif turn.caution and not self.has_warned:
            self.has_warned = True
            warn(turn.caution, StabilityWarning)

    def _save(self, progress: Progress) -> None:
        if (path := self.path) is not None:
            checkpoint = self.start._replace(progress=self.collected(progress))
            self.team.lead(lambda: files.save(path, checkpoint))
        self.save_due = time.monotonic() + self.interval


@dataclass(frozen=True)
class _Turn:
    """What the workers tell each other after a chunk."""

    totals: Tensor | None
    lost: int
    caution: str
    is_interrupted: bool
    is_save_due: bool

    @staticmethod
    def joined(turns: list["_Turn"]) -> "_Turn":
        totals = [turn.totals for turn in turns if turn.totals is not None]
        return _Turn(
            totals=torch.stack(totals).sum(0) if totals else None,
            lost=sum(turn.lost for turn in turns),
            caution=max(turn.caution for turn in turns),
            is_interrupted=any(turn.is_interrupted for turn in turns),
            is_save_due=turns[0].is_save_due,
        )


def _chunk_steps(y0: Tensor) -> int:
    fitting = _CHUNK_ELEMENTS // y0.numel() // _SHORTEST_CHUNK * _SHORTEST_CHUNK
    return min(max(fitting, _SHORTEST_CHUNK), _LONGEST_CHUNK)


def _varies_by_path(coefficient: object) -> bool:
    return isinstance(coefficient, PerSample) and len(coefficient.values.unique()) > 1


def _check_method(method: str, compile: bool) -> None:
    check_method("method", method)
    if not isinstance(compile, bool):
        raise TypeError(f"`compile` must be True or False, got {compile!r}.")
    if compile and method not in SCHEMES:
        raise ValueError(
            f"`compile=True` is for {list(SCHEMES)} only, got method={method!r}. Leave it out."
        )


def _burn_in_steps(burn_in: float, dt: float, steps: int) -> int:
    duration = finite_number("burn_in", burn_in)
    burnt = steps_until(burn_in, dt, ("burn_in", "dt")) if duration > 0 else 0
    if duration < 0 or burnt >= steps:
        raise ValueError(
            f"`burn_in` must be zero or more, and end at least one step before "
            f"t1={steps * float(dt):g}, got {duration}. Shorten it, or give a later `t1`."
        )
    return burnt


def _checked_interval(seconds: float) -> float:
    if seconds != math.inf and finite_number("checkpoint_seconds", seconds) < 0:
        raise ValueError(f"`checkpoint_seconds` must be zero or more, got {seconds}.")
    return float(seconds)
