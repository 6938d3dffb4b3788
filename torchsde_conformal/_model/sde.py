"""The adapter between a potential and torchsde."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torchsde
from torch import Tensor
from torch.nn.utils import parametrize

from .._arguments import integer
from . import equation
from .coefficients import NAMES, PerSample, as_linear, as_tensor, check_values, store
from .field import Field
from .linear import Linear
from .modes import UserFunction, in_callers_modes, solver_modes
from .probes import check_derivatives

_ALTERNATIVE = {"kT": "sigma", "sigma": "kT", "mass": "inverse_mass", "inverse_mass": "mass"}
# Coefficients are prepared in float64 on the CPU, because not every device has float64.
_EXACT = torch.empty(0, dtype=torch.float64, device="cpu")


class PhasePoint(NamedTuple):
    q: Tensor
    p: Tensor


class LangevinSDE(torchsde.BaseSDE):
    r"""The Langevin equation, as a module and an additive-noise torchsde SDE.

    $$dq = M p\,dt, \qquad dp = -\nabla F(q)\,dt - v p\,dt + \sigma\,dW$$

    The state is `(batch, 2d)`, positions first. A coefficient is a scalar, one value per
    coordinate, a matrix over the flattened coordinates, or a `PerSample`. Each is an attribute
    that may be assigned between calls; assigning one of an exclusive pair clears the other.

    Args:
        potential: $F$, from `(batch, *shape)` to `(batch,)` or `(batch, 1)`.
        force: The physical force $-\nabla F$, in place of `potential`. It need not be a gradient.
        friction: The rate $v \ge 0$.
        kT: The temperature, which sets $\sigma$ by fluctuation-dissipation.
        sigma: The noise amplitude, in place of `kT`. A matrix may be `(d, m)`.
        mass: $M^{-1}$. The default is 1.
        inverse_mass: $M$, in place of `mass`.
        shape: The shape of one path's `q`. The default is a vector.
        time_dependent: Whether the function is called as `fn(t, q)`.
        hessian: A promise, `"diagonal"` or `"constant"`, that makes the implicit schemes cheaper.
        sde_type: `"stratonovich"` opens torchsde's Stratonovich solvers.
    """

    _flat_potential: UserFunction | None = None  # one whose zero gradient has been checked

    def __init__(
        self,
        potential: UserFunction | None = None,
        *,
        force: UserFunction | None = None,
        friction: Any,
        kT: Any = None,
        sigma: Any = None,
        mass: Any = None,
        inverse_mass: Any = None,
        shape: int | Sequence[int] | None = None,
        time_dependent: bool = False,
        hessian: str | None = None,
        sde_type: str = "ito",
    ) -> None:
        if sde_type not in ("ito", "stratonovich"):
            raise ValueError(f'`sde_type` must be "ito" or "stratonovich", got {sde_type!r}.')
        super().__init__(noise_type="additive", sde_type=sde_type)
        if mass is None and inverse_mass is None:
            mass = 1.0
        _exactly_one(potential=potential, force=force)
        _exactly_one(kT=kT, sigma=sigma)
        _exactly_one(mass=mass, inverse_mass=inverse_mass)

        self.potential, self.force = potential, force
        self.time_dependent = time_dependent
        self.hessian = hessian
        self.shape = None if shape is None else _as_shape(shape)
        self.friction, self.kT, self.sigma = friction, kT, sigma
        self.mass, self.inverse_mass = mass, inverse_mass

    def __setattr__(self, name: str, value: Any) -> None:
        if name in NAMES:
            self._assign(name, value)
            return
        if name in ("potential", "force") and not (value is None or callable(value)):
            raise TypeError(f"`{name}` must be a function or a module of q, got {value!r}.")
        if name == "hessian" and value not in (None, "diagonal", "constant"):
            raise ValueError(f'`hessian` must be "diagonal", "constant" or None, got {value!r}.')
        super().__setattr__(name, value)

    def pack(self, *, q: Tensor, p: Tensor | None = None) -> Tensor:
        """Join positions and momenta, each `(batch, *shape)`, into a state. `p` defaults to 0."""
        flat_q = self._flatten("q", q)
        if p is None:
            return torch.cat([flat_q, torch.zeros_like(flat_q)], dim=-1)
        flat_p = self._flatten("p", p)
        if p.shape != q.shape:
            raise ValueError(f"`p` must have q's shape {tuple(q.shape)}, got {tuple(p.shape)}.")
        return torch.cat([flat_q, flat_p], dim=-1)

    def unpack(self, y: Tensor) -> PhasePoint:
        """Split states `(..., 2d)` into the named tuple `(q, p)`, each `(..., *shape)`."""
        shape = self._shape_of("y", y)
        return PhasePoint(*(half.reshape(*y.shape[:-1], *shape) for half in y.chunk(2, dim=-1)))

    def thermal_momenta(self, q: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw momenta like `q` from the Maxwell distribution at `kT`."""
        if self.kT is None:
            raise ValueError(
                "`thermal_momenta` needs a temperature, but this model has `sigma` and kT=None. "
                "Build it with `kT=`."
            )
        y = self.pack(q=q)
        self._check_state("q", y)
        with solver_modes(q.device):
            given = self._checked_coefficients(y, like=y)
            spread = equation.square_root(equation.mass(given)).times(given["kT"].scale.sqrt())
            normals = torch.randn(q.shape, generator=generator, dtype=q.dtype, device=q.device)
            return spread(self._flatten("q", normals)).reshape(q.shape)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift, for torchsde's own solvers."""
        field = self._field(y)
        with solver_modes(y.device):
            q, p = (y.clone() if y.is_inference() else y).chunk(2, dim=-1)
            t = torch.as_tensor(t, dtype=getattr(t, "dtype", y.dtype), device=y.device).clone()
            given, gradient = self._coefficients(y, like=y), field(t, q)
            # Inside another SDE no check has run, and a cut-off potential would pass as flat.
            if self._flat_potential is not self.potential and not gradient.any():
                check_derivatives(field, t, q, needs_jacobian=False)
                self.__dict__["_flat_potential"] = self.potential
            velocity = equation.inverse_mass(given)(p)
            return torch.cat([velocity, -gradient - given["friction"](p)], dim=-1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The diffusion as a dense `(batch, 2d, m)` tensor. Solvers use `g_prod` if they can."""
        d = y.shape[-1] // 2
        with solver_modes(y.device):
            scale, matrix = equation.sigma(self._coefficients(y, like=y), d).split(d)
            amplitude = scale[:, :, None] * torch.cat([torch.zeros_like(matrix), matrix])
            return amplitude.expand(len(y), -1, -1)

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """The diffusion applied to the noise `v`."""
        with solver_modes(y.device):
            kick = equation.sigma(self._coefficients(y, like=y), y.shape[-1] // 2)(v.to(y.dtype))
            return torch.cat([torch.zeros_like(kick), kick], dim=-1)

    def _assign(self, name: str, value: Any) -> None:
        if value is None and name == "friction":
            raise TypeError("`friction` must be a coefficient, got None. Use 0.0 for no friction.")
        if value is not None:
            value = value if isinstance(value, PerSample) else as_tensor(name, value)
            tensor = value.values if isinstance(value, PerSample) else value
            # Until a state arrives, assume the sizes that would fit.
            length = len(tensor) if tensor.ndim else 1
            shape = (length,) if self.shape is None else self.shape
            check_values(name, as_linear(name, value, shape, length, _EXACT))
        if parametrize.is_parametrized(self, name):
            super().__setattr__(name, value.to(getattr(self, name)))
            return
        if value is not None and name in _ALTERNATIVE:
            if parametrize.is_parametrized(self, _ALTERNATIVE[name]):
                parametrize.remove_parametrizations(self, _ALTERNATIVE[name])
            store(self, _ALTERNATIVE[name], None)
        store(self, name, value)

    def _flatten(self, name: str, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"`{name}` must be a tensor, got {type(x)}. Use torch.as_tensor.")
        shape = x.shape[-1:] if self.shape is None else self.shape
        leading = x.ndim - len(shape)
        if leading < 1 or x.shape[leading:] != shape:
            expected = "d" if self.shape is None else ", ".join(map(str, shape))
            raise ValueError(
                f"`{name}` must have shape (batch, {expected}), got {tuple(x.shape)}. Write "
                f"{name}[None] for one path, or {name}[:, None] for one coordinate."
            )
        return x.reshape(*x.shape[:leading], math.prod(shape))

    def _shape_of(self, name: str, y: Tensor) -> tuple[int, ...]:
        width = y.shape[-1] if y.ndim else 0
        shape = (width // 2,) if self.shape is None else self.shape
        if width == 0 or width != 2 * math.prod(shape):
            expected = "an even width" if self.shape is None else f"width {2 * math.prod(shape)}"
            raise ValueError(
                f"`{name}` must hold positions and then momenta, so have {expected}, got shape "
                f"{tuple(y.shape)}. Build it with sde.pack(q=..., p=...)."
            )
        return shape

    def _check_state(self, name: str, y: Any) -> None:
        if not isinstance(y, Tensor) or y.ndim != 2:
            got = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else repr(type(y))
            raise ValueError(
                f"`{name}` must be a tensor with one row for each path, got {got}. Build it with "
                "sde.pack(q=..., p=...), and give the model `shape=` if one path's q is no vector."
            )
        if y.dtype not in (torch.float32, torch.float64):
            raise ValueError(
                f"`{name}` must have dtype float32 or float64, got {y.dtype}. Convert it with "
                ".float() or .double()."
            )
        self._shape_of(name, y)
        if not y.detach().sum().isfinite() and not y.isfinite().all():
            path, column = (~y.isfinite()).nonzero()[0].tolist()
            raise ValueError(
                f"`{name}` must be finite, got {y[path, column].item()} in path {path}. Start "
                "every path from finite values."
            )

    def _field(self, y: Tensor) -> Field:
        _exactly_one(potential=self.potential, force=self.force)
        function: Any = self.force if self.potential is None else self.potential
        return Field(
            in_callers_modes(function, y.device),
            is_potential=self.potential is not None,
            is_driven=self.time_dependent,
            shape=self._shape_of("y", y),
        )

    def _check_force(self, t: float, y: Tensor, *, needs_jacobian: bool = False) -> None:
        field = self._field(y)
        with solver_modes(y.device):
            q = y.chunk(2, dim=1)[0].clone()
            check_derivatives(field, q.new_tensor(t), q, needs_jacobian=needs_jacobian)

    def _coefficients(self, y: Tensor, like: Tensor = _EXACT) -> dict[str, Linear]:
        shape = self._shape_of("y", y)
        values = {name: getattr(self, name) for name in NAMES}
        _exactly_one(kT=values["kT"], sigma=values["sigma"])
        if values["mass"] is None and values["inverse_mass"] is None:
            values["mass"] = _EXACT.new_ones(())
        return {
            name: as_linear(name, value, shape, len(y), like)
            for name, value in values.items()
            if value is not None
        }

    def _checked_coefficients(self, y: Tensor, like: Tensor = _EXACT) -> dict[str, Linear]:
        # Optimisers change values in place, so the check on assignment is not enough.
        given = self._coefficients(y, like)
        for name, coefficient in given.items():
            check_values(name, coefficient)
        return given

    def _equation(self, y: Tensor) -> equation.Equation:
        return equation.Equation.of(self._checked_coefficients(y), y.shape[-1] // 2)


def check_model(sde: Any, reader: str, alternative: str = "") -> None:
    """`reader` takes the model apart, so it would miss an `f` or a `g` of the user's own."""
    if not isinstance(sde, LangevinSDE):
        raise TypeError(
            f"`sde` must be a LangevinSDE for {reader}, got {type(sde).__name__}. Wrap the "
            f"potential in torchsde_conformal.LangevinSDE{alternative}."
        )
    for name in ("f", "g", "g_prod"):
        if getattr(getattr(sde, name), "__func__", None) is not getattr(LangevinSDE, name):
            raise TypeError(
                f"`sde` is a {type(sde).__name__} with its own `{name}`, which {reader} would "
                f"ignore. Put the change into `force=` or the coefficients{alternative}."
            )


def _exactly_one(**pair: Any) -> None:
    (first, first_value), (second, second_value) = pair.items()
    if (first_value is None) == (second_value is None):
        got = "neither" if first_value is None else f"both, {first_value!r} and {second_value!r}"
        raise ValueError(f"Give exactly one of `{first}` and `{second}`, got {got}.")


def _as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(integer("shape", length, at_least=1) for length in lengths)
