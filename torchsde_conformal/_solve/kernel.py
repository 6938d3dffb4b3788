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
    # A short last axis, such as (x, y, z), runs several times faster in scalars than masked.
    "cpp.enable_loop_tail_vec": False,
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
    """Compile now, so that a failure comes here and not in the middle of a run.

    The kernel takes only tensors laid out like `example`, none of which requires a gradient.
    """
    backend = _Inductor()
    guarded = torch.compile(graph.forward, backend=backend, fullgraph=True, dynamic=False)
    inputs = [x.detach() for x in example]
    with torch.no_grad():
        outputs = guarded(*inputs)
    return backend.unguarded(inputs, outputs) or guarded


class _Inductor:
    """torch's own backend, which also hands out the function that it compiled.

    The wrapper that torch.compile puts around that function takes longer than a few steps of
    some thousand paths, and guards against changes that our own cache key rules out.
    """

    def __init__(self) -> None:
        self.first_call: tuple[Kernel, Sequence[Tensor], Sequence[Tensor]] | None = None

    def __call__(self, graph: GraphModule, example: list[Any]) -> Kernel:
        import torch._inductor as inductor  # slow to import

        known = set(inductor.list_options())
        options = {key: value for key, value in _INDUCTOR_OPTIONS.items() if key in known}
        compiled: Any = inductor.compile(graph, example, options)

        def observed(*arguments: Tensor) -> Sequence[Tensor]:
            results = compiled(*arguments)
            self.first_call = compiled, arguments, results
            return results

        return observed

    def unguarded(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Kernel | None:
        """torch.compile reorders tensors and drops unused ones; the first call shows how."""
        if self.first_call is None:
            return None
        (compiled, arguments, results), self.first_call = self.first_call, None
        taken = _positions(arguments, among=inputs)
        returned = _positions(outputs, among=[*results, *inputs])
        if taken is None or returned is None:
            return None

        def kernel(*tensors: Tensor) -> list[Tensor]:
            pool = (*compiled(*[tensors[index] for index in taken]), *tensors)
            return [pool[index] for index in returned]

        return kernel


def _positions(tensors: Sequence[Tensor], among: Sequence[Tensor]) -> list[int] | None:
    known = {x: index for index, x in enumerate(among)}  # tensors hash by identity
    return [known[x] for x in tensors] if all(x in known for x in tensors) else None
