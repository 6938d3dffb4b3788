"""From a trace to a graph. An operation without a rule goes through torch's decompositions."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compat import decomposition_table, overload_name, schema_of
from ..._tracing import Trace, TracedOp, View, named_arguments
from ..interface import Unsupported
from ..step import flat_storage
from . import indexing, linalg, pointwise, reductions
from .array import Array, Context, Path, Rule, constant
from .graph import COUPLED, SHARED, Graph, Port, held_as

RULES: dict[str, Rule] = pointwise.RULES | reductions.RULES | indexing.RULES | linalg.RULES
_DEEPEST = 6

# By storage, the places and values of the indices that became part of the code.
Fixed = dict[int, tuple[Tensor, Tensor]]


class Lowering:
    """Of one trace. A decomposition's trace gets one of its own, with the same `root`."""

    def __init__(self, graph: Graph, trace: Trace, parent: "Lowering | None" = None) -> None:
        self.graph, self.trace, self.storages = graph, trace, dict[int, AnyStorage]()
        self.root: Lowering = self if parent is None else parent.root
        self.depth: int = 0 if parent is None else parent.depth + 1
        self.literals: list[Tensor] = []  # ("literal", k) names one as a port
        self.fixed: Fixed = {}
        self.may_sum = False
        self._literal: set[int] = set()

    def provide(self, view: View, value: Array) -> None:
        self.storages[view.storage] = Storage(self.graph, view, value)

    def run(
        self, calls: Sequence[TracedOp], inputs: Iterable[int], results: Iterable[View]
    ) -> None:
        inputs = set(inputs)
        varying = varying_storages(calls, inputs)
        if self.root is self:
            self._literal = literal_storages(calls, self.trace.outside)
        for call in live_calls(calls, varying, (x.storage for x in results)):
            values = self._results(call)
            for view, value in zip(call.results, values, strict=False):
                if view is None or value is None:
                    continue
                if value.is_summed and not self.root.may_sum:
                    raise Unsupported(COUPLED)
                if isinstance(storage := self.storages.get(view.storage), Storage):
                    storage.write(view, value)
                else:
                    self.provide(view, value)

    def read(self, view: View) -> Array:
        if view.storage not in self.storages:
            if self.root is not self or view.storage in self._literal:
                storage = self._of_literal(self.trace.storages[view.storage])
            else:
                storage = SharedStorage(self.graph, Port(("traced", view.storage), view.dtype))
            self.storages[view.storage] = storage
        return self.storages[view.storage].read(view)

    def known(self, indices: Array) -> Tensor | None:
        """The values, if they are the same at each step. The kernel then holds for them only."""
        if indices.path is not None:
            return None
        nodes, values = indices.nodes.reshape(-1), np.zeros(indices.nodes.size, dtype=np.int64)
        for node in np.unique(nodes[nodes < SHARED]).tolist():
            if (value := self.graph.value_of(node)) is None:
                return None
            values[nodes == node] = value
        for number in np.unique(nodes[nodes >= SHARED] // SHARED).tolist():
            kind, index = self.graph.ports[number - 1].name
            if kind not in ("traced", "literal"):
                return None
            root, chosen = self.root, nodes // SHARED == number
            whole = root.literals[index] if kind == "literal" else root.trace.storages[index]
            offsets = torch.from_numpy(nodes[chosen] % SHARED)
            values[chosen] = flat_storage(whole)[offsets].numpy()
            if kind == "traced":
                offsets = torch.cat([offsets, *root.fixed.get(index, [])[:1]]).unique()
                root.fixed[index] = offsets, flat_storage(whole)[offsets]
        return torch.from_numpy(values).reshape(indices.shape)

    def _of_literal(self, x: Tensor) -> "AnyStorage":
        values = flat_storage(x)
        if len(values) == 0 or (values == values[0]).all():
            return FilledStorage(constant(self.graph, values[:1].sum().item(), held_as(x.dtype)))
        self.root.literals.append(values.clone())
        return SharedStorage(self.graph, Port(("literal", len(self.root.literals) - 1), x.dtype))

    def _results(self, call: TracedOp) -> Sequence[Array | None]:
        if not call.reads:  # a new tensor, which is changed in place later
            args, keywords = _with(self.trace.tensor, (call.args, call.keywords))
            made = call.operation(*args, **dict(keywords))
            made = made.zero_() if "empty" in call.name else made
            return [self._of_literal(made).read(call.results[0])]  # type: ignore[arg-type]
        operation = _functional(call.operation)
        named = named_arguments(call.operation, call.args, call.keywords)
        named = {x.name: named[x.name] for x in schema_of(call.operation).arguments if not x.is_out}
        if operation.namespace == "aten" and (rule := RULES.get(operation.overloadpacket.__name__)):
            context = Context(operation, named, call.results, self.known)
            values = rule(context, *_with(self.read, tuple(named.values())))
            if values is not NotImplemented:
                return [values] if isinstance(values, Array) else values
        return self._decomposed(operation, call)

    def _decomposed(self, operation: Any, call: TracedOp) -> Sequence[Array | None]:
        function = decomposition_table().get(operation, getattr(operation, "impl_aten", None))
        if function is None or self.depth == _DEEPEST:
            raise Unsupported(f"the native kernel has no operation `{call.name}`")
        inner = Lowering(self.graph, trace := Trace(for_kernel=True), self)

        def declared(view: View) -> Tensor:
            self.read(view)
            tensor = self.trace.tensor(view)
            inner.storages[trace.declare(tensor).storage] = self.storages[view.storage]
            return tensor

        args, keywords = _with(declared, (call.args, call.keywords))
        with torch.no_grad(), trace.recording():
            made = function(*args, **{name: x for name, x in keywords if name != "out"})
        made = [made] if isinstance(made, Tensor) else made
        views = [None if x is None else trace.view(x) for x in made]
        inner.run(trace.calls, list(inner.storages), [x for x in views if x])
        return [None if x is None else inner.read(x) for x in views]


def _with(convert: Any, value: Any) -> Any:
    if isinstance(value, View):
        return convert(value)
    return [_with(convert, x) for x in value] if isinstance(value, tuple) else value


def _functional(operation: Any) -> Any:
    """The form that returns what `operation` writes in place."""
    name = operation.overloadpacket.__name__
    if not (schema_of(operation).is_mutable and name.endswith("_") and not name.endswith("__")):
        return operation
    packet = getattr(torch.ops.aten, name[:-1], None)
    overloads = [] if packet is None else packet.overloads()
    for overload in (overload_name(operation), "default", *overloads[:1]):
        if overload in overloads:
            return getattr(packet, overload)
    return operation


def varying_storages(calls: Sequence[TracedOp], inputs: Iterable[int]) -> set[int]:
    """The others have the same values at each step, which the trace has already computed."""
    varying = set(inputs)
    accesses = [[{x.storage for x in views} for views in (c.reads, c.writes)] for c in calls]
    last_write = {x: index for index, (_, writes) in enumerate(accesses) for x in writes}
    while True:
        count = len(varying)
        for index, (reads, writes) in enumerate(accesses):
            if writes and not varying.isdisjoint(reads | writes):
                # The trace keeps only the last values of what changes in place.
                varying |= writes | {x for x in reads if last_write.get(x, -1) > index}
        if len(varying) == count:
            return varying


def literal_storages(calls: Sequence[TracedOp], outside: Iterable[int]) -> set[int]:
    """Those that depend on no tensor from outside, so that the calls alone fix their values."""
    made = {x.storage for call in calls for x in call.writes}
    return made - varying_storages(calls, outside)


def live_calls(
    calls: Sequence[TracedOp], varying: set[int], results: Iterable[int]
) -> list[TracedOp]:
    needed, live = varying.intersection(results), []
    for call in reversed(calls):
        if any(x.storage in needed for x in call.writes):
            live.append(call)
            needed |= varying.intersection(x.storage for x in call.reads)
    return live[::-1]


class SharedStorage:
    """Memory of the caller's, which the kernel reads as it is."""

    def __init__(self, graph: Graph, port: Port) -> None:
        self.graph, self.port = graph, port

    def read(self, view: View) -> Array:
        _check_dtype(view, self.port.dtype)
        first = SHARED * (self.graph.port(self.port) + 1)
        return Array(self.graph, _positions(view, first), self.port.held_as)


class FilledStorage:
    def __init__(self, value: Array) -> None:
        self.value = value

    def read(self, view: View) -> Array:
        return replace(self.value, nodes=np.broadcast_to(self.value.nodes, view.shape))


class Storage:
    """Position `(high * batch + path) * stride + low` holds the node `high * stride + low`."""

    def __init__(self, graph: Graph, view: View, value: Array) -> None:
        """Start with `value` in `view`, which covers all of the storage."""
        self.graph, self.dtype, self.is_summed = graph, view.dtype, False
        self.stride, self.batch = 1, 1
        if value.path is not None:
            self.stride = view.strides[value.path.axis] * value.path.inner
            self.batch = value.path.batch
        ends = ((length - 1) * step for length, step in zip(view.shape, view.strides, strict=True))
        size = (view.offset + sum(ends) + 1) * bool(math.prod(view.shape))
        self.nodes = np.zeros(size // self.batch, dtype=np.int64)
        self.write(view, value)

    def read(self, view: View) -> Array:
        _check_dtype(view, self.dtype)
        places, path = self._places(view)
        return Array(self.graph, self.nodes[places], held_as(self.dtype), path, self.is_summed)

    def write(self, view: View, value: Array) -> None:
        if value.path is not None and self.batch == 1:
            self._divide_among_paths(view.strides[value.path.axis] * value.path.inner, value.path)
        places, path = self._places(view)
        nodes = value.to(self.dtype).along(path).nodes
        self.nodes[places] = nodes.reshape(places.shape) if nodes.size == places.size else nodes
        self.is_summed |= value.is_summed

    def _divide_among_paths(self, stride: int, path: Path) -> None:
        if not stride or len(self.nodes) % (stride * path.batch) or self.is_summed:
            raise Unsupported(COUPLED)
        rows = self.nodes.reshape(-1, path.batch, stride).swapaxes(0, 1)
        self.nodes = self.graph.per_path(rows.reshape(path.batch, -1))
        self.stride, self.batch = stride, path.batch

    def _places(self, view: View) -> tuple[np.ndarray, Path | None]:
        if self.batch == 1 or not math.prod(view.shape):
            return _positions(view), None
        axis = self._path_axis(view)
        length, step = view.shape[axis], view.strides[axis]
        inner = self.stride // step
        before, after = slice(axis), slice(axis + 1, None)
        first_path = view._replace(
            shape=(*view.shape[before], length // (inner * self.batch), inner, *view.shape[after]),
            strides=(*view.strides[before], self.stride * self.batch, step, *view.strides[after]),
        )
        high, low = np.divmod(_positions(first_path), self.stride * self.batch)
        if (low >= self.stride).any():
            raise Unsupported(COUPLED)
        places = (high * self.stride + low).reshape(*view.shape[before], -1, *view.shape[after])
        return places, Path(axis - len(view.shape), inner, self.batch)

    def _path_axis(self, view: View) -> int:
        for axis, (length, step) in enumerate(zip(view.shape, view.strides, strict=True)):
            if (
                step
                and self.stride % step == 0
                and length % (self.stride // step * self.batch) == 0
            ):
                return axis
        raise Unsupported(COUPLED)


AnyStorage = Storage | SharedStorage | FilledStorage


def _positions(view: View, first: int = 0) -> np.ndarray:
    positions = np.array(first + view.offset)
    for length, step in zip(view.shape, view.strides, strict=True):
        positions = positions[..., None] + np.arange(length if step else min(length, 1)) * step
    return np.broadcast_to(positions, view.shape)


def _check_dtype(view: View, dtype: torch.dtype) -> None:
    if view.dtype != dtype:
        raise Unsupported(f"the native kernel cannot view {dtype} as {view.dtype}")
