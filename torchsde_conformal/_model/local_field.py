"""A vector field at one point of each path, with products by its Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from .._autograd import pull_back


class LocalField(Protocol):
    @property
    def point(self) -> Tensor: ...

    @property
    def f(self) -> Tensor: ...

    @property
    def is_tracked(self) -> bool:
        """Whether the caller's own backward pass will come through here."""

    def jacobian(self, v: Tensor) -> Tensor:
        """`∇f v`: for a potential, the Hessian-vector product."""

    def jacobian_transposed(self, v: Tensor) -> Tensor: ...

    def along(self, v: Tensor) -> "LocalField":
        """The field `q -> ∇f(q) v`. `v` must not have been computed from this object."""

    def plus(self, other: Any, weight: Tensor) -> "LocalField":
        """The sum with `weight` times a field that came from `along`."""


@dataclass
class GraphField:
    """Holds autograd's graph of one call."""

    point: Tensor
    graph: Tensor
    is_symmetric: bool
    is_tracked: bool

    @property
    def f(self) -> Tensor:
        return self.graph if self.is_tracked else self.graph.detach()

    def jacobian(self, v: Tensor) -> Tensor:
        return self._push_forward(v, self._tracks(v))

    def jacobian_transposed(self, v: Tensor) -> Tensor:
        return pull_back(self.graph, self.point, v, self._tracks(v))

    def along(self, v: Tensor) -> "GraphField":
        graph = self._push_forward(v, create_graph=True)
        return GraphField(self.point, graph, self.is_symmetric, self._tracks(v))

    def plus(self, other: "GraphField", weight: Tensor) -> "GraphField":
        with torch.enable_grad():
            graph = self.graph + weight * other.graph
        is_tracked = other.is_tracked or weight.requires_grad
        return GraphField(self.point, graph, self.is_symmetric, is_tracked)

    def _tracks(self, v: Tensor) -> bool:
        return torch.is_grad_enabled() and (self.is_tracked or v.requires_grad)

    def _push_forward(self, v: Tensor, create_graph: bool) -> Tensor:
        if self.is_symmetric:
            return pull_back(self.graph, self.point, v, create_graph)
        return pull_back(*self._transposed_map, v, create_graph)

    @cached_property
    def _transposed_map(self) -> tuple[Tensor, Tensor]:
        # Pulling back through the linear map u -> ∇fᵀ u gives ∇f.
        # Its value is immaterial. If it were a leaf, autograd would walk all earlier steps to it.
        with torch.enable_grad():
            u = self.graph.view_as(self.graph)
        return pull_back(self.graph, self.point, u, create_graph=True), u


@dataclass(frozen=True)
class FunctionalField:
    """For `torch.func` and forward mode, which cannot see into a graph that we make."""

    function: Callable[[Tensor], Tensor]
    point: Tensor
    is_symmetric: bool
    is_tracked = True

    @property
    def f(self) -> Tensor:
        return self._linearised[0]

    def jacobian(self, v: Tensor) -> Tensor:
        if self.is_symmetric:
            return self.jacobian_transposed(v)
        return torch.func.vjp(self.jacobian_transposed, torch.zeros_like(self.f))[1](v)[0]

    def jacobian_transposed(self, v: Tensor) -> Tensor:
        return self._linearised[1](v)[0]

    def along(self, v: Tensor) -> "FunctionalField":
        return self._of(lambda q: FunctionalField(self.function, q, self.is_symmetric).jacobian(v))

    def plus(self, other: "FunctionalField", weight: Tensor) -> "FunctionalField":
        return self._of(lambda q: self.function(q) + weight * other.function(q))

    def _of(self, function: Callable[[Tensor], Tensor]) -> "FunctionalField":
        return FunctionalField(function, self.point, self.is_symmetric)

    @cached_property
    def _linearised(self) -> Any:
        return torch.func.vjp(self.function, self.point)
