"""Averages over a long run, which is taken in chunks of steps."""

import collections
import math
import os
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import finite_number
from .._compat import outside_dynamo
from .._run.run import Run
from .._warnings import StabilityWarning, collected_stability_warnings, warn
from . import checkpoint as files
from .arguments import check_compile, check_method, check_observables, checked_seed
from .average import Ensemble, ErgodicAverage, summarise
from .digest import digest
from .identity import Identity
from .observables import Observable, Observer
from .problem import Problem
from .sums import Progress, Sampling
from .workers import WorkerGroup, deferred_interrupts, progress_bar, shared_failures

# Long enough to hide the work between chunks, and short enough to stay in the processor's cache.
_SHORTEST_CHUNK, _LONGEST_EAGER_CHUNK = 8, 256
_CHUNK_ELEMENTS = 2**20


@outside_dynamo
@torch.no_grad()
def ergodic_average(
    sde: Any,
    y0: Tensor,
    *,
    t1: float,
    dt: float,
    observables: Mapping[str, Observable],
    method: str = "conformal4",
    burn_in: float = 0.0,
    every: int = 1,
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
        y0: The states `(batch, width)` at time zero. One path is enough.
        t1: The run ends with the first step that reaches this time.
        dt: The step.
        observables: Functions `fn(q, p) -> (batch,)` without side effects, by name. The name of
            one of the model's `integrals` may stand for a function.
        method: One of ours or of torchsde's.
        burn_in: The time to leave out at the start.
        every: After the burn-in, the observables are evaluated at every so many steps.
        seed: Fixes the noise. `None` takes the checkpoint's, or draws one from torch's global
            generator.
        checkpoint: A file in which to save the run now and then, at its end, and on Ctrl-C. If it
            exists, the run resumes from it, and `t1` may be later than before.
        checkpoint_seconds: The wall-clock time between saves.
        distributed: Whether to share the paths among the ranks of the default process group.
        compile: Whether to compile the steps, and the observables if they can be traced. For our
            methods only.

    Returns:
        The means with their standard errors, effective sample sizes and running curves, and the
        final state. Print it or plot it.

    Raises:
        ValueError: If `checkpoint` is damaged or from a different run. It is left untouched.
    """
    with shared_failures(distributed):
        check_observables(observables)
        check_method("method", method)
        check_compile(compile, method)
        sampling, seed = Sampling.of(t1=t1, dt=dt, burn_in=burn_in, every=every), checked_seed(seed)
        path = None if checkpoint is None else files.checked_path(checkpoint)
        interval, h = _checked_interval(checkpoint_seconds), sampling.h
        problem = Problem(sde, y0, sampling.steps * h)
        y0, names, unpack = problem.y0, list(observables), problem.model.layout.unpack

        settings: dict[str, Any] = {"method": method, "dt": h, "burn_in": float(burn_in)}
        settings |= {"every": sampling.every} if sampling.every > 1 else {}
        shared = {"t1": problem.t1, "seed": seed, "checkpoint": path is not None, **settings}
        workers = WorkerGroup.of(distributed, problem, observables, **shared)
        problem.check(rows=workers.rows)
        observer = Observer(problem, observables, workers.rows)

        saved, identity = None, Identity({}, {})
        if path is not None:
            identity = workers.lead(lambda: Identity.of(problem, observables, h, **settings))
            saved = workers.lead(lambda: files.load(path, identity, seed, sampling.steps))
        seed = workers.agree_on(seed) if saved is None else saved.seed
        bm = problem.grid(workers.rows, method, h, seed)
        with collected_stability_warnings() as cautions:
            run = problem.run(workers.rows, method, h, sampling.steps, bm, compile, observer)
        chunk_steps = workers.lead(lambda: _chunk_steps(y0, run.length))
        start = saved or files.Checkpoint(
            identity, seed, chunk_steps, Progress.at_start(y0, len(names))
        )
        ensemble = Ensemble.of(problem, observables)

        warn_of_replay(seed, unpack(y0)[0])
        stream = Stream(workers, run, y0.device, method, sampling, path, interval, start)
        stream.caution("".join(workers.lead(lambda: cautions[:1])))
        final = stream.collected(stream.finish())
        remember_end(seed, unpack(y0)[0], unpack(final.y)[0])
        final = final._replace(y=final.y.to(y0.device))
        return summarise(final, names, sampling, ensemble, method=method, seed=seed)


def _chunk_steps(y0: Tensor, steps_at_once: int) -> int:
    fitting = min(_CHUNK_ELEMENTS // y0.numel(), max(steps_at_once, _LONGEST_EAGER_CHUNK))
    return max(fitting // _SHORTEST_CHUNK, 1) * _SHORTEST_CHUNK


def _checked_interval(seconds: float) -> float:
    if seconds != math.inf and finite_number("checkpoint_seconds", seconds) < 0:
        raise ValueError(f"`checkpoint_seconds` must be zero or more, got {seconds}.")
    return float(seconds)


@dataclass
class Stream:
    """One worker's part of the run. All workers take each turn together."""

    workers: WorkerGroup
    run: Run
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

    def finish(self) -> Progress:
        length, steps = self.start.chunk_steps, self.sampling.steps
        progress = whole = self.start.progress.part(self.workers.rows, self.device)
        self.workers.gather(None)  # from here on, all workers save after a failure
        # An interrupt in the middle of an exchange would put the workers out of step.
        with (
            deferred_interrupts(self.workers.size > 1 and self.path is not None) as pressed,
            progress_bar(self.workers, "ergodic_average", steps, progress.step) as bar,
        ):
            try:
                with shared_failures(self.workers.size > 1):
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
        return Progress.joined(self.workers.gather(progress.part(slice(None), "cpu")))

    def caution(self, message: str) -> None:
        if message and not self.has_warned:
            self.has_warned = True
            warn(message, StabilityWarning)

    def _advance(
        self, progress: Progress, chunk: range, pressed: threading.Event
    ) -> tuple[Progress, "ChunkReport"]:
        kept = self.sampling.within(chunk)
        stops: Any = chunk.start + np.arange(kept.start, kept.stop, kept.step)
        if len(chunk) not in kept:
            stops = np.append(stops, chunk.stop)
        with collected_stability_warnings() as cautions:
            outputs, y, carried = self.run.solve(progress.y, chunk.start, stops, progress.carried)
        digest = progress.digest(outputs[: len(kept)].numpy()) if kept else None
        own = ChunkReport(
            totals=np.zeros(0) if digest is None else digest.totals,
            lost=int((~y.isfinite().all(1)).sum()),
            caution="".join(cautions[:1]),
            is_interrupted=pressed.is_set(),
            is_save_due=time.monotonic() >= self.save_due,
        )
        turn = ChunkReport.joined(self.workers.gather(own))
        self._warn(turn, chunk)
        moved = progress._replace(step=chunk.stop, y=y, carried=carried)
        return moved if digest is None else moved.with_samples(digest, turn.totals), turn

    def _warn(self, turn: "ChunkReport", chunk: range) -> None:
        if turn.lost:
            warn(
                f"{self.method}: {turn.lost} of {self.workers.paths} paths stopped being finite "
                f"between t={chunk.start * self.h:.6g} and t={chunk.stop * self.h:.6g}, so the run "
                f"ends there and its averages are NaN. Try a `dt` below {self.h:.3g}.",
                StabilityWarning,
            )
        else:
            self.caution(turn.caution)

    def _save(self, progress: Progress) -> None:
        if (path := self.path) is not None:
            checkpoint = self.start._replace(progress=self.collected(progress))
            self.workers.lead(lambda: files.save(path, checkpoint))
        self.save_due = time.monotonic() + self.interval


@dataclass(frozen=True)
class ChunkReport:
    """What the workers tell each other after a chunk."""

    totals: np.ndarray
    lost: int
    caution: str
    is_interrupted: bool
    is_save_due: bool

    @staticmethod
    def joined(turns: list["ChunkReport"]) -> "ChunkReport":
        return ChunkReport(
            totals=np.sum([turn.totals for turn in turns], axis=0),
            lost=sum(turn.lost for turn in turns),
            caution=max(turn.caution for turn in turns),
            is_interrupted=any(turn.is_interrupted for turn in turns),
            is_save_due=turns[0].is_save_due,
        )


_recent_ends: collections.deque[tuple[int, str]] = collections.deque(maxlen=1024)


def remember_end(seed: int, start: Tensor, end: Tensor) -> None:
    """`start` and `end` are the positions of all paths."""
    # A run that stays where it is, for want of noise, may well be repeated.
    if _key(seed, end) != _key(seed, start):
        _recent_ends.append(_key(seed, end))


def warn_of_replay(seed: int, start: Tensor) -> None:
    if _key(seed, start) in _recent_ends.copy():
        warn(
            f"`y0` is the final state of an earlier run with the same seed, {seed}, so this run "
            "replays that one's noise and their averages are not independent. Pass another "
            "`seed`, or continue the noise with `checkpoint=` and a later `t1`."
        )


def _key(seed: int, positions: Tensor) -> tuple[int, str]:
    """It survives a copy, a conversion, fresh momenta, and dropping later paths."""
    return seed, digest(positions[0].flatten().to(torch.float32))
