"""The user's potential or force, as `f = ∇F` and its derivatives on `(batch, d)` tensors."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .calls import called, check_result, shaped_copy
from .graphs import pull_back, reaches_other_leaf
from .local_field import FunctionalField, GraphField, LocalField
from .modes import UserFunction
from .transforms import is_transformed

Time = Tensor | None


@dataclass(frozen=True)
class Field:
    function: UserFunction
    is_potential: bool
    is_driven: bool
    shape: tuple[int, ...]
    source: Any = None  # the user's own callable, which `function` may wrap
    label: str | None = None  # what the user calls it, if that is neither potential nor force

    @property
    def name(self) -> str:
        return self.label or ("potential" if self.is_potential else "force")

    def __call__(self, t: Time, q: Tensor) -> Tensor:
        """`f`: the gradient of the potential, which is minus the force."""
        if is_transformed():
            return self._functional(t, q)
        return self._differentiate(t, q, keep_graph=False).f

    def near(self, t: Time, q: Tensor) -> LocalField:
        """`f` together with its derivatives, from one call of the user's function."""
        if is_transformed():
            return FunctionalField(lambda x: self._functional(t, x), q, self.is_potential)
        return self._differentiate(t, q, keep_graph=True)

    def evaluate(self, t: Time, q: Tensor) -> Tensor:
        """The user's function itself: energies, or forces as `(batch, d)`."""
        return self._evaluate_on(t, shaped_copy(q, self.shape))

    def _evaluate_on(self, t: Time, shaped: Tensor) -> Tensor:
        if self.label is not None:  # the function is ours, and calls the user's
            return self.function(t, shaped)
        batch, time = len(shaped), (t.clone(),) if self.is_driven and t is not None else ()
        value = called(self.name, self.function, self.source, *time, shaped)
        if self.is_potential:
            advice = "one energy per path, as with `.sum(-1)`"
            check_result(self.name, value, [(batch,), (batch, 1)], shaped, advice)
            return value
        check_result(self.name, value, [tuple(shaped.shape)], shaped, "one force per coordinate")
        return value.flatten(1).to(shaped.dtype)

    def _differentiate(self, t: Time, q: Tensor, *, keep_graph: bool) -> GraphField:
        training = torch.is_grad_enabled()
        with torch.enable_grad():
            # A node of its own makes every derivative with respect to `point` a partial one.
            if training and q.requires_grad:
                point = q.view_as(q)
            else:
                point = q.detach().requires_grad_(self.is_potential or keep_graph)
            value = self._evaluate_on(t, copy := shaped_copy(point, self.shape))
            # A force that uses autograd itself makes a leaf of the copy.
            leaf = point if point.requires_grad else copy
            tracked = training and (q.requires_grad or reaches_other_leaf(value, leaf))
            if self.is_potential:
                f = pull_back(value, point, torch.ones_like(value), keep_graph or tracked)
            else:
                f = -value
        return GraphField(point, f, self.is_potential, tracked)

    def _functional(self, t: Time, q: Tensor) -> Tensor:
        if self.is_potential:
            return torch.func.grad(lambda x: self.evaluate(t, x).sum())(q)
        return -self.evaluate(t, q)
