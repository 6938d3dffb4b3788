"""A study calls `sdeint` many times, but should say each thing once."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from .._warnings import StabilityWarning


@contextlib.contextmanager
def collected_stability_warnings() -> Iterator[list[str]]:
    """Divert the text of each `StabilityWarning` to a list. Other warnings pass as usual."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", StabilityWarning)
        show = warnings.showwarning

        def divert(message: Warning | str, category: type[Warning], *args: Any) -> None:
            if issubclass(category, StabilityWarning):
                messages.append(str(message))
            else:
                show(message, category, *args)

        warnings.showwarning = divert  # type: ignore[assignment]
        yield messages
