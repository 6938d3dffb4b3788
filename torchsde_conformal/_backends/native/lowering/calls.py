"""Following a trace call by call. What has no rule goes through torch's decompositions."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._compat import decomposition_table, overload_name, schema_of
from ...compiled.trace import Trace, TracedOp, View, named_arguments
from ...interface import Unsupported
from ..array import Array, constant
from ..graph import COUPLED, SHARED, Graph, Port, held_as
from .flow import literal_storages, live_calls, varying_storages
from .rules import RULES, Context
from .storage import AnyStorage, FilledStorage, SharedStorage, Storage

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

    def _of_literal(self, x: Tensor) -> AnyStorage:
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
        inner = Lowering(self.graph, trace := Trace(), self)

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


def still_holds(fixed: Fixed, trace: Trace) -> bool:
    """Whether a later trace of the same calls has those indices too."""
    return all(
        torch.equal(flat_storage(trace.storages[storage])[places], values)
        for storage, (places, values) in fixed.items()
    )


def flat_storage(x: Tensor) -> Tensor:
    return x.detach().as_strided((x.untyped_storage().nbytes() // x.element_size(),), (1,), 0)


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
