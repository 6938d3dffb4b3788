"""A model bound to a state: all that a run needs to know of it."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._containers import LRUCache
from .._modes import UserFunction, holds_everywhere, is_transformed
from .bath import are_in_range, raise_if_out_of_range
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

    def equation_at(self, t: Tensor, y: Tensor) -> Equation:
        """For torchsde's solvers, whose state has no room to record a value out of range."""
        if not (coefficients := self.coefficients).of_position:
            return self.equation_like(t, y)
        equation, margins = coefficients.at_position(t, self.layout.q_of(y))
        if y.is_cpu and not is_transformed():
            with contextlib.suppress(RuntimeError):  # a kernel can follow this form of the check
                torch.ops.aten._assert_async.default(are_in_range(margins).all())
                return equation
        raise_if_out_of_range(coefficients.of_position, margins, t, coefficients.paths)
        return equation

    def coefficient_field(self, name: str | None = None) -> Field:
        """A coefficient of the position, or else `σ`, times a fixed vector: a force to check."""
        coefficients, d = self.coefficients, self.layout.dimension

        def product(t: Tensor, q: Tensor) -> Tensor:
            if name is None:
                value = coefficients.at_position(t, q)[0].sigma
            else:
                value = coefficients.of_position[name](t, q)
            width = d if value.matrix is None else value.matrix.shape[-1]
            vector = 2 + torch.arange(width, dtype=q.dtype, device=q.device).cos()
            return value(vector[None]).expand_as(q)

        return Field(product, False, True, (d,), name and getattr(self.source, name), name)

    def noise_type(self, method: str | None) -> str:
        """What to tell one of torchsde's solvers.

        The noise moves only `p` and reads only `q`, so the terms in its derivative vanish from
        `milstein` and `log_ode`, as for additive noise. `srk` has no general form: with several
        channels its additive one converges with order 1.
        """
        is_additive = not self.coefficients.of_position or "sigma" in self.coefficients.given
        if is_additive or method in ("milstein", "log_ode"):
            return "additive"
        if method == "srk":
            return "scalar" if self.channels.count == 1 else "additive"
        return "general"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift, for torchsde's own solvers."""
        (q, p, _), equation = self.layout.split(y), self.equation_at(t, y)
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
        sigma = self.equation_at(t, y).sigma.as_matrix(d)
        return pad(sigma, (0, 0, d, y.shape[1] - 2 * d)).expand(len(y), -1, -1)

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """The diffusion applied to the noise `v`."""
        kick = self.equation_at(t, y).sigma(v.to(y.dtype))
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
