"""The workers that share a study: the default process group, or this process alone."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist

from .._noise.splitmix import draw_seed
from .exchange import exchange, has_peers
from .identity import Identity
from .observables import Observable, is_coupled
from .subject import Subject

T = TypeVar("T")


class Team(NamedTuple):
    """Use it inside `shared_failures`, so that no worker waits for one that has failed."""

    rank: int
    size: int
    paths: int

    @staticmethod
    def of(
        distributed: bool, subject: Subject, observables: Mapping[str, Observable], **settings: Any
    ) -> "Team":
        """Form the team, and check that all of it was given the same study."""
        if not has_peers(distributed):
            return Team(0, 1, len(subject.y0))
        first, *others = exchange(Identity.of(subject, observables, subject.t1 / 256, **settings))
        for rank, other in enumerate(others, start=1):
            if difference := other.difference_from(first, ("is", f"on rank {rank}")):
                raise ValueError(
                    f"The study differs between ranks 0 and {rank}: {difference}. Pass every rank "
                    "the same model and arguments, for all the paths, and seed a network alike."
                )
        if is_coupled(subject, observables):
            raise ValueError(
                "`distributed=True` gives each rank some of the paths, but the model or an "
                "observable couples them. Leave it out, or keep interacting particles in one path "
                "with `shape=`."
            )
        return Team(dist.get_rank(), dist.get_world_size(), len(subject.y0))

    @property
    def rows(self) -> slice:
        """This worker's paths. A spare worker repeats the last one, and is then ignored."""
        busy = min(self.size, self.paths)
        rank = min(self.rank, busy - 1)
        return slice(rank * self.paths // busy, (rank + 1) * self.paths // busy)

    def gather(self, value: T) -> list[T]:
        """Every worker's `value`, in the order of the paths."""
        return self._everyones(value)[: self.paths]

    def lead(self, work: Callable[[], T]) -> T:
        """Have the first worker do `work`, and give each its result."""
        results: list[Any] = self._everyones(work() if self.rank == 0 else None)
        return results[0]

    def agree_on(self, seed: int | None) -> int:
        return self.lead(draw_seed) if seed is None else seed

    def _everyones(self, value: T) -> list[T]:
        return [value] if self.size == 1 else exchange(value)
