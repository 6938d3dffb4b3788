"""Messages between the ranks of the default process group.

There is one kind of message, so a failure can take the place of whichever the others wait for.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist

T = TypeVar("T")

_KNOWN_TO_ALL = "_is_known_to_all_ranks"


class _Failure(NamedTuple):
    """An exception itself may not survive pickling."""

    kind: type[BaseException]
    arguments: tuple[str, ...]

    @staticmethod
    def of(error: BaseException) -> "_Failure":
        if isinstance(error, KeyboardInterrupt):
            return _Failure(KeyboardInterrupt, ())
        kind = next((x for x in (ValueError, TypeError) if isinstance(error, x)), RuntimeError)
        message = f"Rank {dist.get_rank()} failed with {type(error).__name__}: {error}"
        return _Failure(kind, (message,))


def has_peers(distributed: Any) -> bool:
    if not isinstance(distributed, bool):
        raise TypeError(f"`distributed` must be True or False, got {distributed!r}.")
    if distributed and not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "`distributed=True` needs a process group, but there is none. Start the script "
            "with torchrun, and call torch.distributed.init_process_group first."
        )
    return distributed and dist.get_world_size() > 1


def exchange(value: T) -> list[T]:
    """Every rank's `value`. If one of them has failed instead, that is raised."""
    try:
        values = _all_gathered(value)
        for failure in values:
            if isinstance(failure, _Failure):
                raise failure.kind(*failure.arguments)
    except BaseException as error:
        setattr(error, _KNOWN_TO_ALL, True)
        raise
    return values


@contextlib.contextmanager
def shared_failures(distributed: Any) -> Iterator[None]:
    """All ranks leave this block together: if one raises, each does."""
    if not has_peers(distributed):
        yield
        return
    try:
        yield
    except BaseException as error:
        if not hasattr(error, _KNOWN_TO_ALL):
            setattr(error, _KNOWN_TO_ALL, True)
            _all_gathered(_Failure.of(error))
        raise
    exchange(None)


def _all_gathered(value: Any) -> list[Any]:
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values
