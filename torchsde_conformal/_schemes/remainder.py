"""The schemes for `dy = (L y + N(t, y)) dt + σ dW`, where `N` is all that the free flow leaves out.

A kick applies `N` to every column, and reads it at a state that is predicted from the kick before.
If `N` is a force of the positions alone, each step here is its scheme's own, up to rounding.
Otherwise it has weak order 2. Each takes `N` at the start, and returns it at the end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .._model.equation import Linear
from .._model.field import Field
from .scheme import Middle, Scheme, State


class Point(NamedTuple):
    """Positions, momenta and integrals, or their rates."""

    q: Tensor
    p: Tensor
    z: Any = None

    def kicked(self, h: Tensor, share: float, rate: "Point", *, momenta: bool = True) -> "Point":
        q = self.q.addcmul(h, rate.q, value=share)
        p = self.p.addcmul(h, rate.p, value=share) if momenta else self.p
        return Point(q, p, None if self.z is None else self.z.addcmul(h, rate.z, value=share))


class Remainder(Protocol):
    """`N`, by the fraction of the step."""

    @property
    def is_driven(self) -> bool: ...

    def __call__(self, fraction: float, y: Point) -> Point: ...

    def force(self, fraction: float, y: Point) -> Tensor:
        """Its part for the momenta."""

    def shifted(self, fraction: float, y: Point, correction: Linear) -> tuple[Point, Tensor]:
        """`N` to first order at `q + shift`, and that `shift`, which is `correction(N.p)`."""


class SplitStep(NamedTuple):
    y: Point
    rate: Point
    fault: Tensor | None = None
    middle: Middle | None = None


def step(
    scheme: Scheme, y: Point, early: Point, h: Tensor, c: Any, N: Remainder, W: Tensor, H: Any
) -> SplitStep:
    """`c` holds the scheme's own weights."""
    return _SPLITTINGS.get(scheme.name, _around)(scheme, y, early, h, c, N, W, H)


def _fourth_order(
    scheme: Scheme, y: Point, early: Point, h: Tensor, c: Any, N: Remainder, W: Tensor, H: Tensor
) -> SplitStep:
    y = y.kicked(h, 1 / 6, early)
    q, p = c.first_flow(y.q, y.p, W[0], H[0])
    y = before = Point(q, p, y.z)
    predicted = y.kicked(h, 1 / 3, early)
    if scheme.derivatives:
        middle, shift = N.shifted(1 / 2, predicted, c.correction)
    else:
        shift = c.correction(N.force(1 / 2, predicted))
        middle = N(1 / 2, predicted._replace(q=predicted.q + shift))
    y = after = y.kicked(h, 2 / 3, middle)
    q, p = (c.second_flow or c.first_flow)(y.q, y.p, W[1], H[1])
    y = Point(q, p, y.z)
    late = N(1, y.kicked(h, 1 / 6, middle))
    inside = None if y.z is None else Middle(predicted.q, -shift, before.p, after.p)
    return SplitStep(y.kicked(h, 1 / 6, late), late, middle=inside)


def _baoab(
    scheme: Scheme, y: Point, early: Point, h: Tensor, c: Any, N: Remainder, W: Tensor, H: None
) -> SplitStep:
    y = y.kicked(h, 1 / 2, early)
    p = c.thermostat(y.p, W[0])
    y = Point(y.q + c.half_drift(y.p + p), p, y.z)
    late = N(1, y.kicked(h, 1 / 2, early))
    return SplitStep(y.kicked(h, 1 / 2, late), late)


def _around(
    scheme: Scheme, y: Point, early: Point, h: Tensor, c: Any, N: Remainder, W: Tensor, H: Any
) -> SplitStep:
    """Any scheme takes the force at the momenta of the start, and two half kicks add the rest."""

    def force(fraction: Any, q: Tensor) -> Tensor:
        return N.force(fraction, Point(q, y.p, y.z))

    field = Field(force, False, N.is_driven, tuple(y.q.shape[1:]), label="f")
    kicked, fractions = y.kicked(h, 1 / 2, early, momenta=False), {x: x for x in scheme.nodes}
    state = State(kicked.q, y.p, -force(0, kicked.q) if scheme.reuses_force else None)
    moved = scheme.step(state, c, field, fractions, W, H)
    end = Point(moved.q, moved.p, kicked.z)
    late = N(1, predicted := end.kicked(h, 1 / 2, early, momenta=False))
    rest = late._replace(p=late.p - force(1, predicted.q))
    return SplitStep(end.kicked(h, 1 / 2, rest), late, moved.fault)


_SPLITTINGS: dict[str, Callable[..., SplitStep]] = {
    "conformal4": _fourth_order,
    "hessian_free4": _fourth_order,
    "baoab": _baoab,
}
