"""Recording the operations that torch's dispatcher sees, those of autograd included.

It runs on real tensors and imports none of torch's compiler, so every call can afford it. The
record is then the cache key of a kernel, and a kernel can never be stale.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compat import DispatchMode, schema_of, storage_id, without_function_modes
from ..._model.reads import READS, ExportWatch, tensors_in, tensors_read_by
from ..interface import Unsupported

# These take only a shape, a dtype and a device from their tensor.
_FACTORIES = {
    *("zeros_like", "ones_like", "full_like", "empty_like"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided"),
}
_READS_VALUES = (
    "the model reads tensor values into Python or NumPy, or has shapes that depend on them (a "
    "torch distribution does unless it has validate_args=False)"
)


class View(NamedTuple):
    """A tensor, as a place in one of the trace's storages."""

    storage: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


class TracedOp(NamedTuple):
    operation: Any
    args: tuple[Any, ...]  # with views for tensors, and tuples for lists
    keywords: tuple[tuple[str, Any], ...]
    results: tuple[View | None, ...]

    @property
    def name(self) -> str:
        return self.operation.overloadpacket.__name__

    @property
    def reads(self) -> list[View]:
        return [] if self.name in _FACTORIES else list(_views_in((self.args, self.keywords)))

    @property
    def writes(self) -> list[View]:
        """The results that do not merely look at an argument anew."""
        if self.operation.is_view or torch.Tag.inplace_view in self.operation.tags:
            return []
        shared = {x.storage for x in self.reads}
        is_mutable = schema_of(self.operation).is_mutable
        return [x for x in self.results if x and (is_mutable or x.storage not in shared)]


class Trace(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[TracedOp] = []
        self.storages: list[Tensor] = []  # one tensor of each, which also keeps its address taken
        self.outside: set[int] = set()  # the storages that no call made
        self.captured: dict[Tensor, View] = {}  # the tensors in those that are no declared inputs
        self._numbers: dict[int, int] = {}
        self._varying: set[int] = set()
        self._own: set[int] = set()
        self._seen: dict[int, tuple[Tensor, View]] = {}  # by id
        self._obstacle: str | None = None

    def declare(self, x: Tensor) -> View:
        """Make `x`, which must have a storage of its own, an input that changes between steps."""
        view = self.view(x)
        self._varying.add(view.storage)
        self._own.add(view.storage)
        return view

    def view(self, x: Tensor, *, is_result: bool = False) -> View:
        if type(x) not in (Tensor, torch.nn.Parameter) or x.layout != torch.strided:
            self._refuse("the model uses a sparse tensor or a subclass of Tensor")
        number = self._numbers.setdefault(storage_id(x.untyped_storage()), len(self.storages))
        if number == len(self.storages):
            self.storages.append(x)
            (self._own if is_result else self.outside).add(number)
        return View(number, x.shape, x.stride(), x.storage_offset(), x.dtype)  # type: ignore[arg-type]

    def tensor(self, view: View) -> Tensor:
        """With the values that it has now."""
        whole = self.storages[view.storage].detach()
        return whole.as_strided(view.shape, view.strides, view.offset)

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        with ExportWatch(self._note_read), self:
            yield
        if self._obstacle is not None:  # the user's code caught it
            raise Unsupported(self._obstacle)

    def dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is torch.ops.aten.lift_fresh.default:
            func = torch.ops.aten.clone.default  # so that a literal outlives a change in place
        needs_checks, passes_values_on = _traits(func)
        with without_function_modes():
            read: list[int] = []
            described = self._describe(args, read)
            keywords = self._describe(list(kwargs.items()), read) if kwargs else ()
            if needs_checks:
                self._check(func, args, kwargs)
        # An operation may import torch's compiler, which fails with torch functions disabled.
        result = func(*args, **kwargs)
        with without_function_modes():
            is_varying = passes_values_on and not self._varying.isdisjoint(read)
            results = result if isinstance(result, tuple | list) else (result,)
            views = tuple([self._note_result(x, is_varying) for x in results])
        self.calls.append(TracedOp(func, described, keywords, views))
        return result

    def _note_result(self, x: Any, is_varying: bool) -> View | None:
        if not isinstance(x, Tensor):
            return None
        view = self.view(x, is_result=True)
        self._seen[id(x)] = x, view
        if is_varying:
            self._varying.add(view.storage)
        return view

    def _describe(self, values: Sequence[Any], read: list[int]) -> tuple[Any, ...]:
        described = []
        for value in values:
            if isinstance(value, Tensor):
                if id(value) not in self._seen:
                    self._seen[id(value)] = value, (view := self.view(value))
                    if view.storage not in self._own:
                        self.captured[value] = view
                value = self._seen[id(value)][1]
                read.append(value.storage)
            elif isinstance(value, list | tuple):
                value = self._describe(value, read)
            elif value != value:
                value = math.nan  # the one object, which a key finds again
            described.append(value)
        return tuple(described)

    def _check(self, func: Any, args: Any, kwargs: dict[str, Any]) -> None:
        for x in tensors_read_by(func, args):
            self._note_read(x)
        if torch.Tag.nondeterministic_seeded in func.tags and _is_random(func, args, kwargs):
            self._refuse("the model draws random numbers")
        if schema_of(func).is_mutable:
            self._check_mutation(func, args, kwargs)

    def _check_mutation(self, func: Any, args: Any, kwargs: dict[str, Any]) -> None:
        for name, value in named_arguments(func, args, kwargs).items():
            alias = next(x.alias_info for x in schema_of(func).arguments if x.name == name)
            is_written = alias is not None and alias.is_write
            for x in tensors_in([value] if is_written else []):
                if self.view(x).storage not in self._own:
                    self._refuse("the model changes its own tensors")

    def _note_read(self, x: Tensor) -> None:
        # What does not vary is read anew by the trace of the next call.
        if self.view(x).storage in self._varying:
            self._refuse(_READS_VALUES)

    def _refuse(self, reason: str) -> None:
        self._obstacle = self._obstacle or reason
        raise Unsupported(reason)


@functools.cache
def _traits(operation: Any) -> tuple[bool, bool]:
    """Whether it may be untraceable, and whether it writes what depends on its arguments."""
    is_suspect = not READS.isdisjoint(operation.tags) or schema_of(operation).is_mutable
    is_suspect |= torch.Tag.nondeterministic_seeded in operation.tags
    return is_suspect, not (operation.is_view or operation.overloadpacket.__name__ in _FACTORIES)


def named_arguments(operation: Any, args: Any, keywords: Any) -> dict[str, Any]:
    """Every argument in the order of the schema, with the defaults filled in."""
    schema = schema_of(operation).arguments
    named = {x.name: x.default_value for x in schema}
    return named | dict(zip(named, args, strict=False)) | dict(keywords)


def _is_random(func: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    named = named_arguments(func, args, kwargs)
    return all(named.get(switch, True) for switch in ("training", "train", "dropout_p"))


def _views_in(values: Any) -> Iterator[View]:
    for value in values:
        if isinstance(value, View):
            yield value
        elif isinstance(value, tuple):
            yield from _views_in(value)
