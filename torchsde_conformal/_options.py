"""The `options` argument."""

from collections.abc import Mapping
from typing import Any, NamedTuple

_CHOICES: dict[str, tuple[Any, ...]] = {
    "compile": (False, True),
    "check": (False, True),
    "progress": (False, True),
    "linear_solver": ("auto", "dense", "cg"),
}


class Options(NamedTuple):
    compile: bool = False
    check: bool = True
    progress: bool = False
    linear_solver: str = "auto"


def options_for_compiling(options: Any, method: str | None) -> Options | None:
    """Ours among the options of one of torchsde's methods, or `None` unless they ask to compile."""
    if not isinstance(options, Mapping) or options.get("compile") in (None, False):
        return None
    return parse_options({key: options[key] for key in _CHOICES if key in options}, method)


def parse_options(options: Any, method: str | None) -> Options:
    if options is None:
        return Options()
    if not isinstance(options, Mapping):
        raise TypeError(f'`options` must be a dict, such as {{"compile": True}}, got {options!r}.')
    for key, value in options.items():
        if key not in _CHOICES:
            raise ValueError(f"`options` has the unknown key {key!r}. Use one of {list(_CHOICES)}.")
        if value not in _CHOICES[key]:
            raise ValueError(f"`options[{key!r}]` must be one of {_CHOICES[key]}, got {value!r}.")
    parsed = Options(**options)
    if parsed.linear_solver != "auto" and method != "conformal2":
        raise ValueError(
            f"`options['linear_solver']` is for conformal2 only, got {parsed.linear_solver!r} with "
            f"method={method!r}. Leave it out."
        )
    return parsed
