"""Averages over a long run."""

import math
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._arguments import finite_number
from ..._compat import outside_dynamo
from ..._warnings import collected_stability_warnings
from ..arguments import check_compile, check_method, check_observables, checked_seed
from ..exchange import shared_failures
from ..identity import Identity
from ..observables import Observable, Observer
from ..subject import Subject
from ..team import Team
from . import checkpoint as files
from .average import ErgodicAverage
from .progress import Progress
from .replays import remember_end, warn_of_replay
from .sampling import Sampling
from .stream import Stream
from .summary import Ensemble, summarise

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
        subject = Subject(sde, y0, sampling.steps * h)
        y0, names, unpack = subject.y0, list(observables), subject.model.layout.unpack

        settings: dict[str, Any] = {"method": method, "dt": h, "burn_in": float(burn_in)}
        settings |= {"every": sampling.every} if sampling.every > 1 else {}
        shared = {"t1": subject.t1, "seed": seed, "checkpoint": path is not None, **settings}
        team = Team.of(distributed, subject, observables, **shared)
        subject.check(rows=team.rows)
        observer = Observer(subject, observables, team.rows)

        saved, identity = None, Identity({}, {})
        if path is not None:
            identity = team.lead(lambda: Identity.of(subject, observables, h, **settings))
            saved = team.lead(lambda: files.load(path, identity, seed, sampling.steps))
        seed = team.agree_on(seed) if saved is None else saved.seed
        bm = subject.grid(team.rows, method, h, seed)
        with collected_stability_warnings() as cautions:
            march = subject.march(team.rows, method, h, sampling.steps, bm, compile, observer)
        chunk_steps = team.lead(lambda: _chunk_steps(y0, march.length))
        start = saved or files.Checkpoint(
            identity, seed, chunk_steps, Progress.at_start(y0, len(names))
        )
        ensemble = Ensemble.of(subject, observables)

        warn_of_replay(seed, unpack(y0)[0])
        stream = Stream(team, march, y0.device, method, sampling, path, interval, start)
        stream.caution("".join(team.lead(lambda: cautions[:1])))
        final = stream.collected(stream.run())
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
