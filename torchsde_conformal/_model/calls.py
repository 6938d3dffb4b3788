"""Calling the user's functions: on copies, and with clear errors for what they take and return."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from torch import Tensor, nn

from .._warnings import warn

_POSITION_NAMES = {"q", "x", "y", "z", "r", "pos", "position", "positions", "coords", "coordinates"}
_MOMENTUM_NAMES = {"p", "v", "vel", "velocity", "velocities", "momentum", "momenta"}
_USE_EXTRA_FORCE = "A force that depends on the momentum goes in `extra_force=fn(t, q, p)`."
_USE_OF_POSITION = "For a function of the position, write `OfPosition(fn)`"

Wrapper = Callable[[str, Callable[..., Any]], Callable[..., Any]]
_wrapper: ContextVar[Wrapper | None] = ContextVar("wrapper", default=None)


@contextlib.contextmanager
def intercepted(wrapper: Wrapper | None) -> Iterator[None]:
    """Have this thread call `wrapper(name, function)` in place of each of the user's functions.

    An enclosing wrapper still applies, inside this one. `None` switches them all off.
    """
    outer = _wrapper.get()

    def both(name: str, function: Any) -> Any:
        return wrapper(name, outer(name, function))  # type: ignore[misc]

    token = _wrapper.set(both if wrapper and outer else wrapper)
    try:
        yield
    finally:
        _wrapper.reset(token)


def shaped_copy(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A function may work in place, also through NumPy, so it never sees the solver's state."""
    return x.clone() if len(shape) == 1 else x.reshape(len(x), *shape).clone()


def called(name: str, function: Callable[..., Any], source: Any, *arguments: Tensor) -> Any:
    """`function(*arguments)`, where `function` wraps the user's `source`."""
    try:
        if (wrapper := _wrapper.get()) is None:
            return function(*arguments)
        with intercepted(None):  # the function may solve an equation of its own
            return wrapper(name, function)(*arguments)
    except TypeError as error:
        signature = _signature(source)
        if signature is None or _accepts(signature, len(arguments)):
            raise
        raise TypeError(_wrong_arguments(name, signature, len(arguments))) from error


def check_takes_time(name: str, source: Any) -> None:
    """`fn(q, p)` would silently get the time as its `q`."""
    code = getattr(getattr(source, "forward", source), "__code__", None)
    names = [x for x in code.co_varnames[: code.co_argcount] if x != "self"] if code else []
    if len(names) == 2 and names[0] in _POSITION_NAMES and names[1] in _MOMENTUM_NAMES:
        raise TypeError(
            f"`{name}` takes ({', '.join(names)}), but `time_dependent=True` calls it as "
            f"fn(t, q). {_USE_EXTRA_FORCE}"
        )


def check_schedule(name: str, source: Any) -> None:
    """`fn(q)` would silently get the time as its `q`."""
    if (first := _first_argument(source)) in _POSITION_NAMES:
        fix = "A mass cannot depend on the position" if "mass" in name else _USE_OF_POSITION
        warn(
            f"`{name}` is a schedule and gets the time, but its argument is named `{first}`. "
            f"{fix}. If you mean the time, name it `t`."
        )


def check_takes_position(name: str, source: Any, is_driven: bool) -> None:
    """Check the arguments of an `OfPosition`'s function."""
    signature = _signature(source)
    if signature is not None and not _accepts(signature, 1 + is_driven):
        wanted, other = ("fn(t, q)", "fn(q)") if is_driven else ("fn(q)", "fn(t, q)")
        raise TypeError(
            f"`{name}` takes ({', '.join(signature.parameters)}), but is called as {wanted}. For "
            f"{other}, give `OfPosition` the option `time_dependent={not is_driven}`."
        )
    if is_driven:
        check_takes_time(name, source)
    elif (first := _first_argument(source)) in ("t", "time"):
        warn(
            f"`{name}` is an `OfPosition` and gets the position, but its argument is named "
            f"`{first}`. For a schedule in time, pass the function itself."
        )


def _first_argument(source: Any) -> str | None:
    signature = _signature(source)
    return None if signature is None else next(iter(signature.parameters), None)


def check_result(
    name: str, value: Any, allowed: list[tuple[int, ...]], q: Tensor, what: str
) -> None:
    if isinstance(value, Tensor) and value.shape in allowed:
        return
    got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(type(value))
    fix = "Convert it with torch.as_tensor" if isinstance(value, np.ndarray) else f"Return {what}"
    raise ValueError(
        f"`{name}` must return a tensor of shape {allowed[0]} for q of shape {tuple(q.shape)}, "
        f"got {got}. {fix}."
    )


def _signature(source: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(source.forward if isinstance(source, nn.Module) else source)
    except (TypeError, ValueError):
        return None


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _wrong_arguments(name: str, signature: inspect.Signature, count: int) -> str:
    takes = f"`{name}` takes ({', '.join(signature.parameters)}), but is called as"
    if name in ("friction", "kT", "sigma"):
        return f"{takes} fn(t). {_USE_OF_POSITION}, with `time_dependent=True` for fn(t, q)."
    if name not in ("potential", "force"):
        return f"{takes} {'fn(t, q, p)' if count == 3 else 'fn(t)'}. Give it those arguments."
    if count == 1:
        return f"{takes} fn(q). For fn(t, q), pass `time_dependent=True`. {_USE_EXTRA_FORCE}"
    return f"{takes} fn(t, q). For fn(q), leave `time_dependent` out. {_USE_EXTRA_FORCE}"
