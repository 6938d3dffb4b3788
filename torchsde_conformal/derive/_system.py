"""The Langevin equation and one step of a scheme, in symbols."""

import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import sympy as sp

_VARIABLE_NAME = re.compile(r"h|tau|E|[qpXyWH](_\d+)?|(xi|[QPWH])_[ab]\d*")


def symbol_vector(name: str, length: int) -> sp.ImmutableMatrix:
    stem = name if "_" in name else f"{name}_"
    names = [name] if length == 1 else [f"{stem}{i + 1}" for i in range(length)]
    return sp.ImmutableMatrix([sp.Symbol(each, real=True) for each in names])


def decay_integral(rate: sp.Expr, duration: sp.Expr) -> sp.Expr:
    """The integral of exp(-rate s) over [0, duration]."""
    return duration if rate.is_zero else (1 - sp.exp(-rate * duration)) / rate


class LangevinSystem:
    """The equation ``dq = M p dt, dp = -∇F(q) dt - v p dt + σ dW``, in symbols.

    Whatever is left out stays general: an undefined function ``F``, a symbol ``v``, and full
    matrices of symbols. Floats are read as fractions, so that all later algebra is exact.

    Args:
        dimension: the number d of positions.
        potential: a function from the column of d positions to a SymPy expression.
        friction: the scalar v ≥ 0.
        inverse_mass: M, as a scalar, a diagonal or a symmetric d×d matrix.
        sigma: σ, as a scalar, a diagonal or a d×m matrix.

    Attributes:
        dimension, channels: d and m.
        potential, friction, inverse_mass, sigma: F(q), v, and the matrices M and σ.
        q, p: columns of d symbols, the state at the start of a step.
        h: the step size.
        W, H: columns of m symbols, the step's Brownian increment (variance h) and space-time
            Lévy area (variance h/12).
    """

    def __init__(
        self,
        dimension: int = 1,
        *,
        potential: Callable[[sp.ImmutableMatrix], Any] | None = None,
        friction: Any = None,
        inverse_mass: Any = None,
        sigma: Any = None,
    ) -> None:
        self.dimension = as_count("dimension", dimension)
        self.h = sp.Symbol("h", positive=True)
        self.q = symbol_vector("q", self.dimension)
        self.p = symbol_vector("p", self.dimension)
        self.potential = self._read_potential(potential)
        self.friction = self._read_friction(friction)
        self.inverse_mass = self._read_inverse_mass(inverse_mass)
        self.sigma = self._read_sigma(sigma)
        self.channels: int = self.sigma.cols
        self.W = symbol_vector("W", self.channels)
        self.H = symbol_vector("H", self.channels)

    def gradient(self, position: Any) -> sp.ImmutableMatrix:
        """The column ∇F, minus the force, at a position."""
        return self._at(position, sp.ImmutableMatrix([self.potential]).jacobian(self.q).T)

    def hessian(self, position: Any) -> sp.ImmutableMatrix:
        """The matrix ∇²F at a position."""
        return self._at(position, self.gradient(self.q).jacobian(self.q))

    def __repr__(self) -> str:
        return (
            f"LangevinSystem({self.dimension}, potential={self.potential}, "
            f"friction={self.friction}, inverse_mass={self.inverse_mass.tolist()}, "
            f"sigma={self.sigma.tolist()})"
        )

    def _at(self, position: Any, field: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
        point = as_vector("position", position, self.dimension)
        if point == self.q:
            return field
        # `position` may itself contain q, so the substitution goes through fresh symbols.
        fresh = [sp.Dummy("x", real=True) for _ in self.q]
        renamed = field.xreplace(dict(zip(self.q, fresh, strict=True)))
        return renamed.subs(list(zip(fresh, point, strict=True)))

    def _read_potential(self, potential: Any) -> sp.Expr:
        if potential is None:
            return sp.Function("F")(*self.q)
        if isinstance(potential, sp.Expr) or not callable(potential):
            raise TypeError(
                "`potential` must be a function of the column of positions, such as "
                f"`lambda q: q[0]**4`, got {potential!r}."
            )
        energy = as_scalar("potential(q)", potential(self.q))
        return _exact_coefficient("potential", energy, may_contain=set(self.q))

    def _read_friction(self, friction: Any) -> sp.Expr:
        if friction is None:
            return sp.Symbol("v", positive=True)
        rate = _exact_coefficient("friction", as_scalar("friction", friction), set())
        if rate.is_nonnegative is False:
            raise ValueError(f"`friction` must be zero or positive, got {friction!r}.")
        return rate

    def _read_inverse_mass(self, inverse_mass: Any) -> sp.ImmutableMatrix:
        if inverse_mass is None:
            return self._general_matrix("M", symmetric=True)
        matrix = self._read_matrix("inverse_mass", inverse_mass)
        if not matrix.is_symmetric() or matrix.is_positive_definite is False:
            raise ValueError(
                f"`inverse_mass` must be symmetric and positive definite, got {inverse_mass!r}."
            )
        return matrix

    def _read_sigma(self, sigma: Any) -> sp.ImmutableMatrix:
        if sigma is None:
            return self._general_matrix("sigma", symmetric=False)
        return self._read_matrix("sigma", sigma)

    def _read_matrix(self, name: str, value: Any) -> sp.ImmutableMatrix:
        matrix = _exact_coefficient(name, as_matrix(name, value), set())
        entries = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(entries, list | tuple):
            matrix = matrix[0] * sp.eye(self.dimension)
        elif not any(isinstance(row, list | tuple) for row in entries):
            matrix = sp.diag(*matrix)
        if matrix.rows != self.dimension or matrix.cols == 0:
            raise ValueError(
                f"`{name}` must be a scalar, a diagonal of length {self.dimension} or a matrix "
                f"with {self.dimension} row(s), to match `dimension`, got {value!r}."
            )
        return sp.ImmutableMatrix(matrix)

    def _general_matrix(self, name: str, *, symmetric: bool) -> sp.ImmutableMatrix:
        def entry(i: int, j: int) -> sp.Symbol:
            row, column = sorted((i, j)) if symmetric else (i, j)
            suffix = f"_{row + 1}{column + 1}" if self.dimension > 1 else ""
            return sp.Symbol(name + suffix, real=True)

        return sp.ImmutableMatrix(self.dimension, self.dimension, entry)


def _exact_coefficient(name: str, value: Any, may_contain: set[sp.Symbol]) -> Any:
    """With fractions for floats."""
    for symbol in sorted(value.free_symbols - may_contain, key=str):
        if _VARIABLE_NAME.fullmatch(str(symbol)):
            raise ValueError(
                f"`{name}` contains the symbol {symbol}, whose name belongs to a variable of the "
                "derivation. Give the parameter another name."
            )
    return value.xreplace({x: sp.nsimplify(x, rational=True) for x in value.atoms(sp.Float)})


def step_noise(system: LangevinSystem) -> dict[sp.Symbol, sp.Expr]:
    """The variance of each of the independent Gaussians in ``W`` and ``H``."""
    return dict.fromkeys(system.W, system.h) | dict.fromkeys(system.H, system.h / 12)


class OneStepMap:
    """One step of a scheme, from ``(system.q, system.p)`` over a time ``system.h``.

    ``str`` and ``sympy.latex`` give its equations, and a notebook typesets them.

    Args:
        system: the Langevin equation that the step approximates.
        q: the new positions, as d expressions.
        p: the new momenta, likewise.
        stages: intermediate values, as ``{symbol: expression}``. The expressions may contain any
            of these symbols, and that makes a scheme implicit. Write an implicit equation as
            ``x = g(x)``, where the slope of ``g`` vanishes with the step size.
        noise: independent centred Gaussians other than ``system.W`` and ``system.H``, as
            ``{symbol: variance}``.

    Attributes:
        system, q, p, stages: as given, with `q` and `p` as columns.
        noise: the variance of every Gaussian that the step uses.
    """

    def __init__(
        self,
        system: LangevinSystem,
        *,
        q: Any,
        p: Any,
        stages: Mapping[sp.Symbol, Any] | None = None,
        noise: Mapping[sp.Symbol, Any] | None = None,
    ) -> None:
        check_type("system", system, LangevinSystem)
        self.system = system
        self.q = as_vector("q", q, system.dimension)
        self.p = as_vector("p", p, system.dimension)

        parameters = sp.Tuple(system.potential, system.friction, system.inverse_mass, system.sigma)
        known = {*system.q, *system.p, system.h, *system.W, *system.H, *parameters.free_symbols}
        self.stages = _read_definitions("stages", stages, taken=known)
        variances = _read_definitions("noise", noise, taken=known | set(self.stages))
        random = {*system.W, *system.H, *self.stages, *variances}
        for gaussian, variance in variances.items():
            if variance.is_positive is False or variance.has(*random):
                raise ValueError(
                    f"`noise[{gaussian}]` must be a positive variance that contains neither "
                    f"noise nor stages, got {variance}."
                )

        parts = {
            "q": self.q,
            "p": self.p,
            "stages": sp.Tuple(*self.stages.values()),
            "noise": sp.Tuple(*variances.values()),
        }
        for name, part in parts.items():
            _check_exact(name, part)
            _check_unique_names(name, part, known | random)
        used = sp.Tuple(*parts.values()).free_symbols
        self.noise: dict[sp.Symbol, sp.Expr] = {
            gaussian: variance
            for gaussian, variance in (step_noise(system) | variances).items()
            if gaussian in used
        }

    def __repr__(self) -> str:
        return "\n".join(f"{left} = {right}" for left, right in self._equations())

    def _latex(self, printer: Any) -> str:
        rows = (
            f"{printer._print(left)} &= {printer._print(right)}"
            for left, right in self._equations()
        )
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${sp.latex(self)}$$"

    def _equations(self) -> list[tuple[sp.Symbol, sp.Expr]]:
        primed = [
            sp.Symbol(f"{old.name[0]}'{old.name[1:]}") for old in (*self.system.q, *self.system.p)
        ]
        return [*self.stages.items(), *zip(primed, (*self.q, *self.p), strict=True)]


def _read_definitions(
    name: str, definitions: Any, taken: set[sp.Symbol]
) -> dict[sp.Symbol, sp.Expr]:
    if definitions is None:
        return {}
    check_type(name, definitions, Mapping)
    for symbol in definitions:
        if not isinstance(symbol, sp.Symbol):
            raise TypeError(f"Each key of `{name}` must be one SymPy symbol, got {symbol!r}.")
        if symbol in taken:
            raise ValueError(
                f"`{name}` defines {symbol}, which already has a meaning. Use a new symbol."
            )
    return {symbol: as_scalar(f"{name}[{symbol}]", value) for symbol, value in definitions.items()}


def _check_exact(name: str, part: sp.Basic) -> None:
    if floats := part.atoms(sp.Float):
        raise ValueError(
            f"`{name}` contains the float {min(floats)}, whose rounding would count as an error "
            "of the scheme. Write it exactly, as in `h / 6` or `sympy.Rational(1, 6)`."
        )


def _check_unique_names(name: str, part: sp.Basic, known: set[sp.Symbol]) -> None:
    """SymPy tells equal names apart by their assumptions, so a second `h` would be a constant."""
    names = {str(symbol) for symbol in known}
    for symbol in sorted(part.free_symbols - known, key=str):
        if str(symbol) in names:
            raise ValueError(
                f"`{name}` contains a second symbol named {symbol}, with other assumptions than "
                "the first. Take the symbols from the system, as in `system.h`."
            )


def check_type(name: str, value: Any, expected: type) -> None:
    if not isinstance(value, expected):
        raise TypeError(f"`{name}` must be a {expected.__name__}, got {value!r}.")


def as_count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"`{name}` must be an integer of at least 1, got {value!r}.")
    return int(value)


def as_matrix(name: str, value: Any) -> sp.ImmutableMatrix:
    """Read a scalar as a 1×1 matrix and a flat sequence as a column."""

    def parsed(entry: Any) -> Any:
        # Left to itself, SymPy would evaluate a string as code.
        if isinstance(entry, list | tuple):
            return [parsed(item) for item in entry]
        expression = sp.sympify(entry, strict=True)
        if not isinstance(expression, sp.Expr):
            raise TypeError(f"{entry!r} is not an expression")
        return expression

    entries = value.tolist() if hasattr(value, "tolist") else value
    try:
        matrix = sp.ImmutableMatrix(
            parsed(entries if isinstance(entries, list | tuple) else [entries])
        )
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold numbers or SymPy expressions, in rows of equal length, "
            f"got {value!r}."
        ) from error
    if matrix.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        raise ValueError(f"`{name}` must be finite, got {value!r}.")
    return matrix


def as_vector(name: str, value: Any, length: int) -> sp.ImmutableMatrix:
    matrix = as_matrix(name, value)
    if matrix.shape not in {(length, 1), (1, length)}:
        expected = "a scalar" if length == 1 else f"a vector of length {length}"
        raise ValueError(f"`{name}` must be {expected}, got shape {matrix.shape}: {value!r}.")
    return matrix.reshape(length, 1)


def as_scalar(name: str, value: Any) -> sp.Expr:
    return as_vector(name, value, 1)[0]


def as_multi_index(name: str, value: Any, channels: int | None = None) -> tuple[int, ...]:
    letters = tuple(value) if isinstance(value, Iterable) else ()
    if not letters or not all(isinstance(j, Integral) and int(j) >= 0 for j in letters):
        raise ValueError(
            f"`{name}` must be a non-empty sequence of integers such as (0, 1), with 0 for time "
            f"and r ≥ 1 for the r-th Brownian motion, got {value!r}."
        )
    if channels is not None and max(letters) > channels:
        raise ValueError(
            f"`{name}` is {value!r}, but the system has {channels} noise channel(s). "
            f"Use entries from 0 to {channels}."
        )
    return tuple(map(int, letters))
