"""A model bound to a state: all that a run needs to know of it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._containers import LRUCache
from .._modes import UserFunction, holds_everywhere
from .coefficients import converted
from .course import Coefficients
from .equation import Equation
from .field import Field
from .layout import Columns, Layout
from .linear import Linear

# Of (t, q, p), with `q` and `p` as (batch, d).
PhaseFunction = Callable[[Tensor, Tensor, Tensor], Tensor]

_equations: LRUCache[Equation] = LRUCache(64)


class Channels(NamedTuple):
    """The Brownian motion has `count` channels, of which the steps may read only some."""

    count: int  # type: ignore[assignment]
    used: Columns | None = None
    streams: Columns | None = None  # which streams stand for `used` when there is no `bm`


class Shard(Protocol):
    """Some of the paths."""

    @property
    def rows(self) -> slice | Tensor: ...

    def restricted(self, function: UserFunction, whole: tuple[Tensor, ...]) -> UserFunction:
        """Make `function`, which takes the arguments `whole`, take only these rows of them."""


class BoundModel(NamedTuple):
    source: Any  # the user's own object
    layout: Layout
    coefficients: Coefficients
    field: Field
    channels: Channels
    time_like: Tensor  # has the dtype and device in which the user's functions get their time
    extra_force: PhaseFunction | None = None
    integrand: PhaseFunction | None = None
    # With `logqp`, the force that the prior lacks. Its cost is one more column, after all others.
    control: PhaseFunction | None = None
    promise: str | None = None  # about the Hessian

    @property
    def is_plain(self) -> bool:
        """Whether the structure is only a guess, which is for `PlainModel` to say."""
        return False

    @property
    def has_additions(self) -> bool:
        """Whether a step does more than the scheme's own."""
        return bool(self.extra_force or self.integrand or self.control)

    def equation_like(self, t: Tensor | float, y: Tensor) -> Equation:
        """torchsde's solvers ask several times a step, so a constant one is kept."""
        if (values := self.coefficients.fingerprint) is None:
            return converted(self.coefficients.at(t), y)
        key = values, y.dtype, y.device
        return _equations.get(key, lambda: converted(self.coefficients.at(t), y))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift, for torchsde's own solvers."""
        (q, p, _), equation = self.layout.split(y), self.equation_like(t, y)
        force = -self.field(t, q) - equation.friction(p)
        if self.extra_force is not None:
            force = force + (extra := self.extra_force(t, q, p))
        z = None if self.integrand is None else self.integrand(t, q, p)
        rates = self.layout.join(equation.inverse_mass(p), force, z)
        if self.control is None:
            return rates
        u = torch.zeros_like(p) if self.extra_force is None else extra
        cost, is_unreachable = control_cost(u, equation.sigma, equation.sigma.pseudo_inverse())
        if not holds_everywhere(~is_unreachable):
            raise ValueError(UNREACHABLE_CONTROL)
        return torch.cat([rates, cost], dim=-1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The diffusion as a dense tensor."""
        d = self.layout.dimension
        sigma = self.equation_like(t, y).sigma.as_matrix(d)
        return pad(sigma, (0, 0, d, y.shape[1] - 2 * d)).expand(len(y), -1, -1)

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """The diffusion applied to the noise `v`."""
        kick = self.equation_like(t, y).sigma(v.to(y.dtype))
        joined = self.layout.join(torch.zeros_like(kick), kick)
        return joined if self.control is None else pad(joined, (0, 1))


UNREACHABLE_CONTROL = (
    "`logqp=True` has no finite value: the control (`extra_force`, or `f - h`) pushes in a "
    "direction that the noise does not reach. Keep it within the range of the noise, or make "
    "that part of the force common to the model and its prior."
)


def control_cost(u: Tensor, sigma: Linear, inverse: Linear) -> tuple[Tensor, Tensor]:
    """`|σ⁺u|²/2`, and whether `u` leaves the range of `σ`. Each is `(batch, 1)`."""
    shift = inverse(u)
    missed, size = (x.detach().abs().amax(-1, keepdim=True) for x in (u - sigma(shift), u))
    is_unreachable = missed > torch.finfo(u.dtype).eps ** 0.5 * size
    return shift.square().sum(-1, keepdim=True) / 2, is_unreachable
