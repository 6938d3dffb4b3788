"""The user's potential or force, as `f = ∇F` and its derivatives on `(batch, d)` tensors."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .modes import UserFunction, substituting

Time = Tensor | None


@dataclass(frozen=True)
class Field:
    function: UserFunction
    is_potential: bool
    is_driven: bool
    shape: tuple[int, ...]
    # Tensors to read in place of ones that the function holds.
    stand_ins: dict[Tensor, Tensor] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return "potential" if self.is_potential else "force"

    def __call__(self, t: Time, q: Tensor) -> Tensor:
        """`f`: the gradient of the potential, which is minus the force."""
        return self._differentiate(t, q, keep_graph=False).f

    def near(self, t: Time, q: Tensor) -> "LocalField":
        """`f` together with its derivatives, from one call of the user's function."""
        return self._differentiate(t, q, keep_graph=True)

    def evaluate(self, t: Time, q: Tensor) -> Tensor:
        """The user's function itself: energies, or forces as `(batch, d)`."""
        shaped = q if len(self.shape) == 1 else q.reshape(len(q), *self.shape)
        function = self.function
        if self.stand_ins:
            function = substituting(function, lambda x: self.stand_ins.get(x, x))
        value = function(t, shaped) if self.is_driven else function(shaped)
        batch = q.shape[0]
        allowed = [(batch,), (batch, 1)] if self.is_potential else [tuple(shaped.shape)]
        if not isinstance(value, Tensor) or value.shape not in allowed:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(type(value))
            fix = (
                "Return one energy per path, as with `.sum(-1)`"
                if self.is_potential
                else ("Return one force per coordinate")
            )
            raise ValueError(
                f"`{self.name}` must return a tensor of shape {allowed[0]} for q of shape "
                f"{tuple(shaped.shape)}, got {got}. {fix}."
            )
        if self.is_potential:
            return value
        return (value if shaped is q else value.reshape(q.shape)).to(q.dtype)

    def _differentiate(self, t: Time, q: Tensor, *, keep_graph: bool) -> "LocalField":
        training = torch.is_grad_enabled()
        with torch.enable_grad():
            # A node of its own makes every derivative with respect to `point` a partial one.
            if training and q.requires_grad:
                point = q.view_as(q)
            else:
                point = q.detach().requires_grad_(self.is_potential or keep_graph)
            value = self.evaluate(t, point)
            tracked = training and (q.requires_grad or _reaches_other_leaf(value, point))
            if self.is_potential:
                f = pull_back(value, point, torch.ones_like(value), keep_graph or tracked)
            else:
                f = -value
        return LocalField(point, f, self.is_potential, tracked)


@dataclass(frozen=True)
class LocalField:
    """A vector field at one point of each path, with products by its Jacobian."""

    point: Tensor
    graph: Tensor
    is_symmetric: bool
    is_tracked: bool  # whether the caller's own backward pass will come through here

    @property
    def f(self) -> Tensor:
        return self.graph if self.is_tracked else self.graph.detach()

    def jacobian(self, v: Tensor) -> Tensor:
        """`∇f v`: for a potential, the Hessian-vector product."""
        return self._push_forward(v, self._tracks(v))

    def jacobian_transposed(self, v: Tensor) -> Tensor:
        return pull_back(self.graph, self.point, v, self._tracks(v))

    def along(self, v: Tensor) -> "LocalField":
        """The field `q -> ∇f(q) v`. `v` must not have been computed from this object."""
        graph = self._push_forward(v, create_graph=True)
        return LocalField(self.point, graph, self.is_symmetric, self._tracks(v))

    def _tracks(self, v: Tensor) -> bool:
        return torch.is_grad_enabled() and (self.is_tracked or v.requires_grad)

    def _push_forward(self, v: Tensor, create_graph: bool) -> Tensor:
        if self.is_symmetric:
            return pull_back(self.graph, self.point, v, create_graph)
        return pull_back(*self._transposed_map, v, create_graph)

    @cached_property
    def _transposed_map(self) -> tuple[Tensor, Tensor]:
        # Pulling back through the linear map u -> ∇fᵀ u gives ∇f.
        u = torch.zeros_like(self.graph, requires_grad=True)
        return pull_back(self.graph, self.point, u, create_graph=True), u


def pull_back(output: Tensor, point: Tensor, cotangent: Tensor, create_graph: bool) -> Tensor:
    """A vector-Jacobian product that is zero where `output` does not depend on `point`."""
    if output.requires_grad:
        (product,) = torch.autograd.grad(
            output, point, cotangent, True, create_graph, allow_unused=True
        )
        if product is not None:
            return product
    return torch.zeros_like(point)


def graph_nodes(root: Any) -> list[Any]:
    """Each node that a backward pass from the node `root` would visit."""
    nodes, seen = [root], {root, None}
    for node in nodes:
        for parent, _ in node.next_functions:
            if parent not in seen:
                seen.add(parent)
                nodes.append(parent)
    return nodes


def _reaches_other_leaf(output: Tensor, leaf: Tensor) -> bool:
    if output.grad_fn is None:
        return output.requires_grad and output is not leaf
    ends = [node for node in graph_nodes(output.grad_fn) if not node.next_functions]
    return any(getattr(node, "variable", None) is not leaf for node in ends)
