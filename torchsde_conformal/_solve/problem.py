"""A scheme applied to a model, ready to take steps of any size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._model.equation import Equation
from .._model.field import Field, Time
from .._noise.increments import Cells, Increments
from .._schemes import systems
from .._schemes.scheme import Scheme, State

# Measured by benchmarks/linear_solvers.py.
_DENSE_UP_TO = 8
# Conjugate gradients cannot be compiled, which moves the crossover.
_COMPILED_DENSE_UP_TO = 24
_INVERTED_UP_TO = 512


@dataclass(frozen=True)
class Problem:
    scheme: Scheme
    equation: Equation
    field: Field
    system: type[systems.System] | None
    is_compiled: bool

    def start(self, t: Time, y: Tensor) -> State:
        """The force is always computed afresh: the state or the model may have changed."""
        q, p = (half.clone(memory_format=torch.contiguous_format) for half in y.chunk(2, dim=1))
        f = self.field(t, q).contiguous() if self.scheme.reuses_force else None
        return State(q, p, f, q.new_zeros(len(q), 1) if self.scheme.is_implicit else None)

    def coefficients(self, h: float, t: Time, q: Tensor) -> Any:
        """Computed in float64, then rounded once to the dtype of `q`."""

        def like_q(tree: Any) -> Any:
            return tree_map_only(Tensor, lambda x: x.to(q.dtype).to(q.device), tree)

        def system(shift: Tensor) -> systems.System:
            shifted_mass = self.equation.inverse_mass.times(shift)
            if self.system is systems.Inverted:
                # A compiled kernel needs shapes that do not depend on the values.
                local, may_share = self.field.near(t, q.detach()), not self.is_compiled
                return systems.Inverted.of(local, like_q(shifted_mass), may_share=may_share)
            return self.system(shifted_mass)  # type: ignore[misc, call-arg, arg-type]

        extra = (system,) if self.scheme.is_implicit else ()
        return like_q(self.scheme.coefficients(self.equation, h, *extra))

    def advance(
        self,
        state: State,
        coefficients: Any,
        noise: Cells | Increments,
        times: Tensor | None,
        count: int,
        active: Tensor | None = None,
    ) -> list[State]:
        """The states after each of `count` steps.

        `times` is `(count, nodes)` for a driven force. Only the first `active` steps move the
        state, which lets one compiled kernel serve shorter blocks too.
        """
        scheme, parts = self.scheme, self.scheme.noise_intervals
        W, H = noise.realise(count * parts, scheme.needs_area)
        states = []
        for index in range(count):
            part = slice(index * parts, (index + 1) * parts)
            nodes: Sequence[Time] = (
                [None] * len(scheme.nodes) if times is None else times[index].unbind()
            )
            moved = scheme.step(
                state, coefficients, self.field, nodes, W[part], None if H is None else H[part]
            )
            state = moved if active is None or index == 0 else _choose(active > index, moved, state)
            states.append(state)
        return states


def choose_system(
    equation: Equation, promise: str | None, requested: str, compiled: bool
) -> type[systems.System]:
    """The cheapest exact solve for the implicit schemes."""
    d = equation.dimension
    if requested != "auto":
        return systems.Dense if requested == "dense" else systems.Iterative
    if d == 1 or (promise == "diagonal" and equation.inverse_mass.matrix is None):
        return systems.Elementwise
    if promise == "constant" and d <= _INVERTED_UP_TO:
        return systems.Inverted
    crossover = _COMPILED_DENSE_UP_TO if compiled else _DENSE_UP_TO
    return systems.Dense if d <= crossover else systems.Iterative


def _choose(condition: Tensor, first: State, second: State) -> State:
    pairs = zip(first, second, strict=True)
    return State._make(a if a is None else torch.where(condition, a, b) for a, b in pairs)
