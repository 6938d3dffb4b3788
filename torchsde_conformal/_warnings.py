"""Warnings that point at the user's own line."""

import inspect
import warnings

_LIBRARIES = {"torchsde_conformal", "torchsde", "torch", "contextlib"}


class StabilityWarning(UserWarning):
    """A step lies outside a scheme's range, or some paths stopped being finite."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
