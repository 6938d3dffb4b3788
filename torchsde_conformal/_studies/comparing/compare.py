"""Comparing methods and step sizes on the same Brownian paths."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._arguments import finite_number, integer, positive_number
from ..._compat import outside_dynamo
from ..arguments import check_compile, check_method, check_observables, checked_seed, steps_until
from ..exchange import shared_failures
from ..observables import Observable, is_coupled
from ..progress_bar import progress_bar
from ..subject import SAMPLED_PATHS, Subject
from ..team import Team
from .comparison import Comparison
from .findings import Study, pooled
from .shared_path import SharedPath
from .trials import forces_per_step

_REFINEMENT = 8
_CHUNK_ELEMENTS = 2**16


@outside_dynamo
@torch.no_grad()
def compare(
    sde: Any,
    y0: Tensor,
    *,
    t1: float,
    observables: Mapping[str, Observable],
    methods: Sequence[str],
    dts: Sequence[float],
    reference: Mapping[str, float] | None = None,
    seed: int | None = None,
    chunk_size: int | None = None,
    distributed: bool = False,
    compile: bool = False,
) -> Comparison:
    """Measure the errors of several methods and step sizes, all on the same Brownian paths.

    Each run is compared, path by path, with a run of `conformal4` at an eighth of the smallest
    step, so that most of the sampling noise cancels. A run that diverges or is refused is marked,
    and the others go on.

    Args:
        sde: The model.
        y0: The states `(batch, width)` at time zero, one for each path.
        t1: The time at which errors are measured.
        observables: Functions `fn(q, p) -> (batch,)`, by name.
        methods: Ours or torchsde's.
        dts: For each, `t1` is cut into the fewest equal steps that are no longer.
        reference: The exact mean of each observable at `t1`, to use in place of the fine run's.
            The sampling noise then does not cancel.
        seed: Fixes the noise. `None` draws one from torch's global generator.
        chunk_size: How many paths run at once. It bounds the memory, and changes only rounding.
            Paths that feel each other all run at once.
        distributed: Whether to share the paths among the ranks of the default process group.
        compile: Whether to compile our methods. torchsde's run as they are.

    Returns:
        Weak and strong errors, fitted orders and costs. Print it, plot it, or write it as CSV.
    """
    with shared_failures(distributed):
        check_observables(observables)
        check_compile(compile)
        end, seed = positive_number("t1", t1), checked_seed(seed)
        methods, counts = _checked_methods(methods), _step_counts(t1, dts)
        exact = None if reference is None else _checked_reference(reference, observables)
        subject = Subject(sde, y0, end)
        settings = {"t1": end, "methods": methods, "dts": counts, "seed": seed}
        given = None if exact is None else exact.tolist()
        team = Team.of(distributed, subject, observables, reference=given, **settings)
        chunks = _chunks(subject, observables, team.rows, chunk_size)
        subject.check(rows=chunks[0])

        fine_count = _REFINEMENT * max(counts)
        rehearsed = dict.fromkeys([*methods, "conformal4"])
        forces = {x: forces_per_step(subject, chunks[0], x, end / fine_count) for x in rehearsed}
        forces = team.gather(forces)[0]
        # A force without a derivative rules conformal4 out.
        fine_method = "hessian_free4" if math.isnan(forces["conformal4"]) else "conformal4"
        channels, seed = subject.model.channels.count, team.agree_on(seed)
        path = SharedPath(end, [*counts, fine_count], channels, seed, compile)
        study = Study(
            subject, observables, exact, methods, counts, fine_method, fine_count, path, compile
        )
        steps = len(chunks) * (fine_count + len(methods) * sum(counts))
        with progress_bar(team, "compare", steps) as bar:
            found = pooled(study.measure(rows, bar.update) for rows in chunks)
        return study.summarise(pooled(team.gather(found)), forces)


def _chunks(
    subject: Subject, observables: Mapping[str, Observable], rows: slice, size: int | None
) -> list[slice]:
    if size is None:
        size = math.ceil(_CHUNK_ELEMENTS / subject.y0.shape[1])
    starts = range(rows.start, rows.stop, integer("chunk_size", size, at_least=1))
    sampled = min(max(starts.step, 2), SAMPLED_PATHS)
    if len(starts) > 1 and is_coupled(subject, observables, sampled):
        return [rows]
    return [slice(start, min(start + starts.step, starts.stop)) for start in starts]


def _as_list(name: str, values: Any, example: str) -> list[Any]:
    is_scalar = isinstance(values, str) or getattr(values, "ndim", 1) == 0
    if is_scalar or not isinstance(values, Iterable):
        raise TypeError(f"`{name}` must be a list, such as {example}, got {values!r}.")
    if not (items := list(values)):
        raise ValueError(f"`{name}` is empty. Give at least one, such as {example}.")
    return items


def _checked_methods(methods: Any) -> list[str]:
    names = _as_list("methods", methods, '["euler", "conformal2"]')
    for name in names:
        check_method("methods", name)
        if names.count(name) > 1:
            raise ValueError(f"`methods` has {name!r} twice. Name each method once.")
    return names


def _step_counts(t1: Any, dts: Any) -> list[int]:
    seen: dict[int, float] = {}
    for dt in _as_list("dts", dts, "[0.1, 0.05]"):
        count = steps_until(t1, dt, ("t1", "dts"))
        if count in seen:
            raise ValueError(
                f"`dts` has {seen[count]:g} and {float(dt):g}, which both cut t1={float(t1):g} "
                f"into {count} steps. Leave one out."
            )
        seen[count] = float(dt)
    return list(seen)


def _checked_reference(reference: Any, observables: Mapping[str, Observable]) -> Tensor:
    if not isinstance(reference, Mapping) or not set(observables) <= set(reference):
        raise ValueError(
            f"`reference` must be a dict with an exact value for each of {list(observables)}, got "
            f"{reference!r}. Leave it out to compare with a finer run."
        )
    values = [finite_number(f"reference[{name!r}]", reference[name]) for name in observables]
    return torch.tensor(values, dtype=torch.float64, device="cpu")
