"""Turning a function of tensors, autograd calls included, into compiled code."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx

Kernel = Callable[..., Sequence[Tensor]]

# Tracing patches torch globally, so only one thread may do it at a time.
tracing_lock = threading.RLock()

_INDUCTOR_OPTIONS = {
    # Together these halve the first compilation on a new machine: torch would otherwise build a
    # test program for each instruction set, and a precompiled header.
    "cpp.vec_isa_ok": True,
    "cpp_cache_precompile_headers": False,
    # torch.compile's guards have checked the sizes already.
    "size_asserts": False,
    "alignment_asserts": False,
}


class UntraceableError(Exception):
    pass


def trace(function: Kernel, example: Sequence[Tensor]) -> GraphModule:
    """Record the operations of one call. `torch.compile` alone cannot follow `autograd.grad`."""
    graph = make_fx(lambda *tensors: function(*tensors))(*example)
    graph.graph.eliminate_dead_code()
    graph.recompile()
    literal = torch.ops.aten.lift_fresh_copy.default
    for node in graph.graph.nodes:
        if node.op == "get_attr" and any(user.target is not literal for user in node.users):
            raise UntraceableError("it uses a tensor that a compiled kernel would freeze")
    return graph


def compile_graph(graph: GraphModule, example: Sequence[Tensor]) -> Kernel:
    """Compile now, so that a failure comes here and not in the middle of a run."""
    import torch._inductor as inductor  # slow to import

    known = set(inductor.list_options())
    options: dict[str, Any] = {key: on for key, on in _INDUCTOR_OPTIONS.items() if key in known}
    kernel = torch.compile(graph.forward, fullgraph=True, dynamic=False, options=options)
    with torch.no_grad():
        kernel(*(x.detach() for x in example))
    return kernel
