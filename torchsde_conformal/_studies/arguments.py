"""Checks on the arguments that the studies share."""

from collections.abc import Mapping
from typing import Any

from .._arguments import integer, positive_number, rounding_of
from .._schemes import SCHEMES
from .._steppers import method_names
from .._timeline import count_steps


def check_compile(compile: Any, method: str = "conformal4") -> None:
    if not isinstance(compile, bool):
        raise TypeError(f"`compile` must be True or False, got {compile!r}.")
    if compile and method not in SCHEMES:
        raise ValueError(
            f"`compile=True` is for {list(SCHEMES)} only, got method={method!r}. Leave it out."
        )


def check_method(name: str, method: Any) -> None:
    if method not in method_names():
        raise ValueError(f"`{name}` must name one of {method_names()}, got {method!r}.")


def check_observables(observables: Any) -> None:
    example = '{"x": lambda q, p: q[:, 0]}'
    if not isinstance(observables, Mapping):
        raise TypeError(f"`observables` must be a dict, such as {example}, got {observables!r}.")
    if not observables:
        raise ValueError(f"`observables` is empty. Give at least one, such as {example}.")
    for name, observable in observables.items():
        if not isinstance(name, str) or not (callable(observable) or isinstance(observable, str)):
            raise TypeError(
                f"`observables` must map names to functions of (q, p), such as {example}, got "
                f"{name!r}: {observable!r}."
            )


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else integer("seed", seed)


def steps_until(time: Any, dt: Any, names: tuple[str, str] = ("t1", "dt")) -> int:
    """How many steps `sdeint` takes from zero to `time`."""
    end, step = positive_number(names[0], time), positive_number(names[1], dt)
    return count_steps([0.0, end], step, rounding_of(time), rounding_of(dt))[0]
