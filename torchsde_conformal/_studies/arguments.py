"""Checks on the arguments that the studies share."""

from typing import Any

from .._arguments import integer, positive_number, rounding_of
from .._steppers import method_names
from .._timeline import MAX_STEPS, count_steps


def check_compile(compile: Any, method: str = "") -> None:
    if not isinstance(compile, bool):
        raise TypeError(f"`compile` must be True or False, got {compile!r}.")


def check_method(name: str, method: Any) -> None:
    if method not in method_names():
        raise ValueError(f"`{name}` must name one of {method_names()}, got {method!r}.")


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else integer("seed", seed)


def steps_until(time: Any, dt: Any, names: tuple[str, str] = ("t1", "dt")) -> int:
    """How many steps `sdeint` takes from zero to `time`."""
    end, step = positive_number(names[0], time), positive_number(names[1], dt)
    if end / step > MAX_STEPS:
        raise ValueError(
            f"`{names[1]}` of {step:g} would take {end / step:.3g} steps to {names[0]}={end:g}, "
            f"more than the limit of {MAX_STEPS:.0e}. Check that both are in the same unit."
        )
    return count_steps([0.0, end], step, rounding_of(time), rounding_of(dt))[0]
