"""From a trace to a function that torch's compiler has built."""

import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx

from ... import _compat
from ..._tracing import Trace, TracedOp, View

Function = Callable[..., Sequence[Tensor]]

# The compiler patches torch globally while it works.
_lock = threading.RLock()
_OPTIONS = {
    # Together these halve the first compilation on a new machine: torch would otherwise build a
    # test program for each instruction set, and a precompiled header.
    "cpp.vec_isa_ok": True,
    "cpp_cache_precompile_headers": False,
    # A short last axis, such as (x, y, z), runs several times faster in scalars than masked.
    "cpp.enable_loop_tail_vec": False,
}


def compiled(
    trace: Trace, calls: Sequence[TracedOp], inputs: Sequence[View], outputs: Sequence[View]
) -> Function:
    """It takes tensors laid out like `inputs`, and returns new, contiguous ones."""
    inductor = _compat.inductor()
    module, example = _module(calls, inputs, outputs), [trace.tensor(x) for x in inputs]
    with _lock, torch.no_grad():
        known = set(inductor.list_options())
        options = {name: value for name, value in _OPTIONS.items() if name in known}
        function: Any = inductor.compile(module, example, options)
        function(*example)  # so that a failure comes here, and not in the middle of a run
    return function


def _module(calls: Sequence[TracedOp], inputs: Sequence[View], outputs: Sequence[View]) -> Any:
    graph = fx.Graph()
    nodes = {view: graph.placeholder(f"input_{index}") for index, view in enumerate(inputs)}

    def argument(value: Any) -> Any:
        if isinstance(value, View):
            return nodes[value]
        return [argument(x) for x in value] if isinstance(value, tuple) else value

    for call in calls:
        if not any(call.results):  # it read a value that does not vary
            continue
        keywords = {name: argument(value) for name, value in call.keywords}
        node = graph.call_function(call.operation, tuple(argument(call.args)), keywords)
        returns = _compat.schema_of(call.operation).returns
        is_single = len(returns) == 1 and not isinstance(returns[0].type, torch.ListType)
        for index, view in enumerate(call.results):
            if view is not None:
                part = node if is_single else graph.call_function(operator.getitem, (node, index))
                nodes[view] = part

    layout: Any = {"memory_format": torch.contiguous_format}
    clone = torch.ops.aten.clone.default
    graph.output([graph.call_function(clone, (nodes[view],), layout) for view in outputs])
    return fx.GraphModule(torch.nn.Module(), graph)
