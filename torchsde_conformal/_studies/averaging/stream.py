"""A long run, taken in chunks of steps.

Chunks lie at fixed step numbers, and each is a pure function of the progress before it. Only whole
chunks are saved. So a resumed run repeats the very arithmetic of one that was never stopped.
"""

import math
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._run.run import Run
from ..._warnings import StabilityWarning, collected_stability_warnings, warn
from ..exchange import shared_failures
from ..interrupts import deferred_interrupts
from ..progress_bar import progress_bar
from ..team import Team
from . import checkpoint as files
from .progress import Progress
from .sampling import Sampling


@dataclass
class Stream:
    """One worker's part of the run. All workers take each turn together."""

    team: Team
    march: Run
    device: torch.device
    method: str
    sampling: Sampling
    path: Path | None
    interval: float
    start: files.Checkpoint
    save_due: float = -math.inf  # at once, so that a file that cannot be written fails early
    has_warned: bool = False

    @property
    def h(self) -> float:
        return self.sampling.h

    def run(self) -> Progress:
        length, steps = self.start.chunk_steps, self.sampling.steps
        progress = whole = self.start.progress.part(self.team.rows, self.device)
        self.team.gather(None)  # from here on, all workers save after a failure
        # An interrupt in the middle of an exchange would put the workers out of step.
        with (
            deferred_interrupts(self.team.size > 1 and self.path is not None) as pressed,
            progress_bar(self.team, "ergodic_average", steps, progress.step) as bar,
        ):
            try:
                with shared_failures(self.team.size > 1):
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
        return Progress.joined(self.team.gather(progress.part(slice(None), "cpu")))

    def caution(self, message: str) -> None:
        if message and not self.has_warned:
            self.has_warned = True
            warn(message, StabilityWarning)

    def _advance(
        self, progress: Progress, chunk: range, pressed: threading.Event
    ) -> tuple[Progress, "_Turn"]:
        kept = self.sampling.within(chunk)
        stops: Any = chunk.start + np.arange(kept.start, kept.stop, kept.step)
        if len(chunk) not in kept:
            stops = np.append(stops, chunk.stop)
        with collected_stability_warnings() as cautions:
            outputs, y, carried = self.march.solve(progress.y, chunk.start, stops, progress.carried)
        digest = progress.digest(outputs[: len(kept)].numpy()) if kept else None
        own = _Turn(
            totals=np.zeros(0) if digest is None else digest.totals,
            lost=int((~y.isfinite().all(1)).sum()),
            caution="".join(cautions[:1]),
            is_interrupted=pressed.is_set(),
            is_save_due=time.monotonic() >= self.save_due,
        )
        turn = _Turn.joined(self.team.gather(own))
        self._warn(turn, chunk)
        moved = progress._replace(step=chunk.stop, y=y, carried=carried)
        return moved if digest is None else moved.with_samples(digest, turn.totals), turn

    def _warn(self, turn: "_Turn", chunk: range) -> None:
        if turn.lost:
            warn(
                f"{self.method}: {turn.lost} of {self.team.paths} paths stopped being finite "
                f"between t={chunk.start * self.h:.6g} and t={chunk.stop * self.h:.6g}, so the run "
                f"ends there and its averages are NaN. Try a `dt` below {self.h:.3g}.",
                StabilityWarning,
            )
        else:
            self.caution(turn.caution)

    def _save(self, progress: Progress) -> None:
        if (path := self.path) is not None:
            checkpoint = self.start._replace(progress=self.collected(progress))
            self.team.lead(lambda: files.save(path, checkpoint))
        self.save_due = time.monotonic() + self.interval


@dataclass(frozen=True)
class _Turn:
    """What the workers tell each other after a chunk."""

    totals: np.ndarray
    lost: int
    caution: str
    is_interrupted: bool
    is_save_due: bool

    @staticmethod
    def joined(turns: list["_Turn"]) -> "_Turn":
        return _Turn(
            totals=np.sum([turn.totals for turn in turns], axis=0),
            lost=sum(turn.lost for turn in turns),
            caution=max(turn.caution for turn in turns),
            is_interrupted=any(turn.is_interrupted for turn in turns),
            is_save_due=turns[0].is_save_due,
        )
