"""The workers that share a study: the default process group, or this process alone."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from .._noise.splitmix import draw_seed

T = TypeVar("T")


class Team(NamedTuple):
    rank: int
    size: int
    paths: int

    @staticmethod
    def of(distributed: bool, y0: Tensor, **settings: Any) -> "Team":
        """Form the team, and check that all of it was given the same `y0` and `settings`."""
        if not isinstance(distributed, bool):
            raise TypeError(f"`distributed` must be True or False, got {distributed!r}.")
        if not distributed:
            return Team(0, 1, len(y0))
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "`distributed=True` needs a process group, but there is none. Start the script "
                "with torchrun, and call torch.distributed.init_process_group first."
            )
        team = Team(dist.get_rank(), dist.get_world_size(), len(y0))
        first, *others = team._exchange(lambda: {"y0": digest(y0), **settings})
        for rank, other in enumerate(others, start=1):
            for name in first:
                if other[name] != first[name]:
                    raise ValueError(
                        f"`{name}` differs between ranks 0 and {rank}: {first[name]!r} and "
                        f"{other[name]!r}. Pass every rank the same arguments, for all the paths."
                    )
        return team

    @property
    def rows(self) -> slice:
        """This worker's paths. A spare worker repeats the last one, and is then ignored."""
        busy = min(self.size, self.paths)
        rank = min(self.rank, busy - 1)
        return slice(rank * self.paths // busy, (rank + 1) * self.paths // busy)

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Have every worker do `work`, and give each all results, in the order of the paths."""
        return self._exchange(work)[: self.paths]

    def lead(self, work: Callable[[], T]) -> T:
        """Have the first worker do `work`, and give each its result."""
        return self._exchange(lambda: work() if self.rank == 0 else None)[0]

    def agree_on(self, seed: int | None) -> int:
        return self.lead(draw_seed) if seed is None else seed

    def progress_bar(self, description: str, total: int, initial: int = 0) -> tqdm:
        """Shown by the first worker, on a terminal, once the work has taken a second."""
        return tqdm(
            desc=description,
            total=total,
            initial=initial,
            unit="step",
            delay=1.0,
            leave=False,
            disable=None if self.rank == 0 else True,
        )

    def _exchange(self, work: Callable[[], Any]) -> list[Any]:
        """A failure is raised on every worker, so that none is left waiting for another."""
        if self.size == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.size
        try:
            result = work()
        except Exception as error:
            kind = type(error) if type(error) in (ValueError, TypeError) else RuntimeError
            failure = kind(f"Rank {self.rank} failed with {type(error).__name__}: {error}")
            dist.all_gather_object(outcomes, failure)
            raise
        dist.all_gather_object(outcomes, result)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        return outcomes


def digest(x: Tensor) -> str:
    """A hash of the shape and the values, which is the same on every machine."""
    values = x.detach().cpu().to_dense().double().numpy().astype("<f8")
    return hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()[:16]
