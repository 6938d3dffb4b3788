"""Walking and differentiating autograd's graphs."""

import math
from typing import Any

import torch
from torch import Tensor


def run_backward(
    outputs: tuple[Tensor, ...],
    cotangents: tuple[Tensor, ...],
    inputs: tuple[Tensor, ...],
    create_graph: bool,
) -> tuple[Tensor | None, ...]:
    """`torch.autograd.grad`, which would take a second to import SymPy and compare two shapes."""
    return torch.autograd.Variable._execution_engine.run_backward(
        outputs, cotangents, True, create_graph, inputs, True, accumulate_grad=False
    )


def pull_back(output: Tensor, point: Tensor, cotangent: Tensor, create_graph: bool) -> Tensor:
    """A vector-Jacobian product that is zero where `output` does not depend on `point`."""
    if output.requires_grad:
        (product,) = run_backward((output,), (cotangent,), (point,), create_graph)
        if product is not None:
            return product
    return torch.zeros_like(point)


def graph_nodes(root: Any, limit: float = math.inf) -> list[Any]:
    """The nodes that a backward pass from the node `root` would visit, the nearest first."""
    nodes, seen = [root], {root, None}
    for node in nodes:
        if len(nodes) > limit:
            break
        for parent, _ in node.next_functions:
            if parent not in seen:
                seen.add(parent)
                nodes.append(parent)
    return nodes


def leaves_of(output: Tensor, limit: float = math.inf) -> list[Tensor]:
    if output.grad_fn is None:
        return [output] if output.requires_grad else []
    return leaves_among(graph_nodes(output.grad_fn, limit))


def leaves_among(nodes: list[Any]) -> list[Tensor]:
    return [x.variable for x in nodes if hasattr(x, "variable")]


def reaches_other_leaf(output: Tensor, leaf: Tensor) -> bool:
    if output.grad_fn is None:
        return output.requires_grad and output is not leaf
    nodes: list[Any] = [output.grad_fn]
    seen: set[Any] = {None}
    for node in nodes:
        parents = node.next_functions
        if not parents and getattr(node, "variable", None) is not leaf:
            return True
        for parent, _ in parents:
            if parent not in seen:
                seen.add(parent)
                nodes.append(parent)
    return False
