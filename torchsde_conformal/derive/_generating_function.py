"""From the Langevin equation to a scheme: its Hamiltonian form, the series that solves the
Hamilton-Jacobi equation, that series truncated, and the library's own methods.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product
from typing import Any

import sympy as sp
from sympy.utilities.iterables import multiset_partitions

from ._system import (
    LangevinSystem,
    OneStepMap,
    as_count,
    as_multi_index,
    as_scalar,
    as_vector,
    check_type,
    decay_integral,
    step_noise,
    symbol_vector,
)

MultiIndex = tuple[int, ...]

# Order 5 needs I_(0,0,r) exactly, and so a third Gaussian for each channel.
_HIGHEST_ORDER = 4


class Lift:
    """The Hamiltonian system of dimension 2d+2 that a Langevin equation is equivalent to.

    The momenta ``exp(vt) p`` absorb the friction, and time joins the positions as ``τ``, with a
    conjugate momentum ``E``. Then ``dX = -Σ_j ∂H_j/∂y ∘ dW_j`` and ``dy = Σ_j ∂H_j/∂X ∘ dW_j``,
    where ``dW_0 = dt``.

    Attributes:
        system: the Langevin equation.
        X, y: columns of d+1 symbols, ending in ``E`` and ``τ``.
        hamiltonians: ``H_0`` for the drift, then ``H_r`` for each noise channel.
    """

    def __init__(self, system: LangevinSystem) -> None:
        check_type("system", system, LangevinSystem)
        self.system = system
        X, y = symbol_vector("X", system.dimension), symbol_vector("y", system.dimension)
        energy, clock = sp.symbols("E tau", real=True)
        self.X = sp.ImmutableMatrix([*X, energy])
        self.y = sp.ImmutableMatrix([*y, clock])

        growth = sp.exp(system.friction * clock)
        potential = system.potential.xreplace(dict(zip(system.q, y, strict=True)))
        kinetic = X.dot(system.inverse_mass * X) / 2
        self.hamiltonians: tuple[sp.Expr, ...] = (
            growth * potential + kinetic / growth + energy,
            *(-growth * work for work in system.sigma.T * y),
        )
        self._series = HamiltonJacobiSeries(self.hamiltonians, self.X, self.y)

    def coefficient(self, alpha: Sequence[int]) -> sp.Expr:
        """``G_α(X, y)``, which multiplies the Stratonovich integral ``J_α`` in the exact ``S``.

        The entries of `alpha` run from the innermost integral outwards: 0 for time, r for ``W_r``.
        """
        return self._series.coefficient(as_multi_index("alpha", alpha, self.system.channels))

    def from_physical(
        self, q: Any, p: Any, t: Any = 0, *, energy: Any = 0
    ) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
        """The point ``(X, y)`` of a state at time `t`. Nothing else depends on `energy`."""
        d, time = self.system.dimension, as_scalar("t", t)
        momenta = sp.exp(self.system.friction * time) * as_vector("p", p, d)
        return (
            sp.ImmutableMatrix([*momenta, as_scalar("energy", energy)]),
            sp.ImmutableMatrix([*as_vector("q", q, d), time]),
        )

    def to_physical(self, X: Any, y: Any) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
        """The state ``(q, p)`` of a lifted point."""
        d = self.system.dimension
        momenta, positions = as_vector("X", X, d + 1), as_vector("y", y, d + 1)
        return positions[:d, :], sp.exp(-self.system.friction * positions[d]) * momenta[:d, :]


def unshuffles(word: MultiIndex) -> Counter[tuple[MultiIndex, ...]]:
    """Every unordered collection of words that shuffles into `word`, and in how many ways.

    Counting partitions of the positions, not of the letters, keeps the multiplicities. Leaving the
    collections unordered absorbs the 1/i! of Taylor's formula.
    """
    return Counter(
        tuple(sorted(tuple(word[position] for position in block) for block in partition))
        for partition in multiset_partitions(len(word))
    )


class HamiltonJacobiSeries:
    """The coefficients that solve ``dS = Σ_j H_j(X, y + ∂S/∂X) ∘ dW_j``, where ``dW_0 = dt``."""

    def __init__(
        self, hamiltonians: Sequence[sp.Expr], X: Sequence[sp.Symbol], y: Sequence[sp.Symbol]
    ) -> None:
        self._hamiltonians = hamiltonians
        self._conjugate_pairs = list(zip(X, y, strict=True))
        self._coefficients: dict[MultiIndex, sp.Expr] = {
            (j,): hamiltonian for j, hamiltonian in enumerate(hamiltonians)
        }
        self._shifts: dict[MultiIndex, dict[sp.Symbol, sp.Expr]] = {}

    def coefficient(self, alpha: MultiIndex) -> sp.Expr:
        if alpha not in self._coefficients:
            hamiltonian = self._hamiltonians[alpha[-1]]
            terms = (
                multiplicity * self._taylor_term(hamiltonian, words)
                for words, multiplicity in unshuffles(alpha[:-1]).items()
            )
            self._coefficients[alpha] = sp.expand(sp.Add(*terms))
        return self._coefficients[alpha]

    def _shift(self, alpha: MultiIndex) -> dict[sp.Symbol, sp.Expr]:
        """The non-zero entries of ∂G_α/∂X, keyed by the position that each one displaces."""
        if alpha not in self._shifts:
            slopes = {y: self.coefficient(alpha).diff(X) for X, y in self._conjugate_pairs}
            self._shifts[alpha] = {y: slope for y, slope in slopes.items() if slope != 0}
        return self._shifts[alpha]

    def _taylor_term(self, hamiltonian: sp.Expr, words: tuple[MultiIndex, ...]) -> sp.Expr:
        """The derivative of a Hamiltonian in y, once along the shift of each word."""
        terms = []
        for choice in product(*(self._shift(word).items() for word in words)):
            positions, slopes = zip(*choice, strict=True)
            terms.append(sp.Mul(hamiltonian.diff(*positions), *slopes))
        return sp.Add(*terms)


def stratonovich_to_ito(alpha: Sequence[int]) -> dict[MultiIndex, sp.Rational]:
    """The weights ``C_β`` in ``J_α = Σ C_β I_β``, keyed by ``β``.

    ``J`` and ``I`` are iterated Stratonovich and Itô integrals. The entries of a multi-index run
    from the innermost integral outwards: 0 for time, r for ``W_r``.

    Examples:
        >>> from torchsde_conformal import derive
        >>> derive.stratonovich_to_ito((1, 1))
        {(1, 1): 1, (0,): 1/2}
    """
    return dict(_ito_weights(as_multi_index("alpha", alpha)))


@cache
def _ito_weights(alpha: MultiIndex) -> dict[MultiIndex, sp.Rational]:
    if len(alpha) < 2:
        return {alpha: sp.S.One}
    weights: dict[MultiIndex, sp.Rational] = defaultdict(int)
    for beta, weight in _ito_weights(alpha[:-1]).items():
        weights[(*beta, alpha[-1])] += weight
    if alpha[-1] == alpha[-2] != 0:
        for beta, weight in _ito_weights(alpha[:-2]).items():
            weights[(*beta, 0)] += weight / 2
    return weights


def expected_integral(
    system: LangevinSystem, beta: Sequence[int], *, levy_area: bool = False
) -> sp.Expr:
    """The expectation of the Itô integral ``I_β`` over a step, given the noise that is drawn.

    Args:
        system: the Langevin equation, whose ``W`` is given.
        beta: the multi-index, as in `stratonovich_to_ito`.
        levy_area: whether ``system.H`` is given too.

    Examples:
        >>> from torchsde_conformal import derive
        >>> derive.expected_integral(derive.LangevinSystem(), (1, 0), levy_area=True)
        H*h + W*h/2
    """
    check_type("system", system, LangevinSystem)
    check_type("levy_area", levy_area, bool)
    h, s = system.h, sp.Dummy("s")
    # Given the noise, the mean path is a line, plus a parabola for the Lévy area.
    parabola_slope = 6 * (h - 2 * s) / h**2 if levy_area else 0
    velocities = [1, *(system.W / h + system.H * parabola_slope)]
    integral = sp.Poly(1, s)
    for letter in as_multi_index("beta", beta, system.channels):
        integral = (integral * sp.Poly(velocities[letter], s)).integrate()

    # Conditioning projects an Itô integral's kernel, which leaves Wick products of the noise.
    expectation = sp.expand(integral.as_expr().subs(s, h))
    for gaussian, variance in step_noise(system).items():
        expectation = _wick_ordered(expectation, gaussian, variance)
    return sp.expand(expectation)


def _wick_ordered(polynomial: sp.Expr, gaussian: sp.Symbol, variance: sp.Expr) -> sp.Expr:
    """Apply exp(-variance/2 ∂²), which turns each power of `gaussian` into a Hermite polynomial."""
    total, term, count = sp.S.Zero, polynomial, 0
    while term != 0:
        total += term
        count += 1
        term = -variance * term.diff(gaussian, 2) / (2 * count)
    return total


class GeneratingFunction:
    """The generating function of a Langevin equation's flow, truncated to a weak order.

    The exact series ``Σ G_α J_α`` is rewritten in Itô integrals, of which those no longer than
    `order` are kept. Each is replaced by its expectation given ``W`` and ``H``, except that the
    longest are given ``W`` alone: their part in ``H`` reaches no moment before ``h^(order+1)``.
    Terms that depend on nothing but time and noise move neither q nor p, and are left out.

    With the defaults, order 2 gives the step of ``conformal2`` and order 3 that of ``conformal3``.

    Args:
        system: the Langevin equation.
        order: the weak order, from 1 to 4.
        resum: whether to integrate the factors ``exp(±vτ)`` of ``H_0`` over the step exactly,
            which sums the terms linear in ``H_0`` to all orders. The weak order is the same either
            way. By default it is done from order 3, so that order 2 is the published scheme.

    Attributes:
        lift: the Hamiltonian system, whose symbols ``X`` and ``y`` the results are written in.
        order: the weak order.
        expression: the truncated ``S(X, y)``.
    """

    def __init__(self, system: LangevinSystem, order: int, *, resum: bool | None = None) -> None:
        self.lift = Lift(system)
        self.order = as_count("order", order)
        if self.order > _HIGHEST_ORDER:
            raise ValueError(
                f"`order` is {order}, but beyond order {_HIGHEST_ORDER} a step needs more of the "
                "Brownian path than its increment W and Lévy area H, which are all that torchsde "
                f"draws. Choose an order from 1 to {_HIGHEST_ORDER}."
            )
        if resum is None:
            resum = self.order >= 3
        check_type("resum", resum, bool)

        self._terms = self._truncated_series()
        terms = self._resummed(self._terms) if resum else self._terms
        self.expression: sp.Expr = sp.Add(*(weight * term for weight, term in terms.items()))

    def modified_hamiltonians(self) -> tuple[sp.Expr, ...]:
        """``H_j + h^k H_j^[k]`` for j = 0, …, m, where k is one less than the order.

        The truncation of weak order k, applied to these, has weak order k + 1 for the original
        equation. They are fixed up to a function of ``τ``, which moves neither q nor p.
        """
        lift, k = self.lift, self.order - 1
        if k == 0:
            return lift.hamiltonians
        h = lift.system.h
        noise_corrections = [self._terms[h**k * W] for W in lift.system.W]
        # The modified noise adds a drift of its own through J_(r,r) = I_(r,r) + h/2.
        ito_drift = sum(
            hamiltonian.diff(y) * correction.diff(X) / 2
            for hamiltonian, correction in zip(
                lift.hamiltonians[1:], noise_corrections, strict=True
            )
            for X, y in zip(lift.X, lift.y, strict=True)
        )
        drift_correction = self._state_terms(self._terms[h ** (k + 1)] - ito_drift)
        corrections = [drift_correction, *noise_corrections]
        return tuple(
            hamiltonian + h**k * correction
            for hamiltonian, correction in zip(lift.hamiltonians, corrections, strict=True)
        )

    def scheme(self) -> OneStepMap:
        """The step ``X = p - ∂S/∂y``, ``q' = q + ∂S/∂X``, ``p' = exp(-vh) X``, at ``y = q``."""
        lift, system = self.lift, self.lift.system
        # The Langevin equation is autonomous, so every step may start its clock at zero.
        start_X, start_y = lift.from_physical(system.q, system.p)
        at_start = dict(zip(lift.y, start_y, strict=True))
        S = sp.ImmutableMatrix([self.expression])
        end_X = start_X - S.jacobian(lift.y).T.xreplace(at_start)
        end_y = start_y + S.jacobian(lift.X).T.xreplace(at_start)
        q, p = lift.to_physical(lift.X, end_y)
        return OneStepMap(system, q=q, p=p, stages=dict(zip(lift.X[:-1], end_X[:-1], strict=True)))

    def _truncated_series(self) -> dict[sp.Expr, sp.Expr]:
        """The function of (X, y) that multiplies each monomial in h, W and H."""
        system = self.lift.system
        ito_coefficients: dict[MultiIndex, sp.Expr] = defaultdict(int)
        for alpha in _multi_indices(system.channels, self.order):
            for beta, weight in stratonovich_to_ito(alpha).items():
                if len(beta) <= self.order:
                    ito_coefficients[beta] += weight * self.lift.coefficient(alpha)

        terms: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for beta, coefficient in ito_coefficients.items():
            if (part := self._state_terms(coefficient)) != 0:
                integral = expected_integral(system, beta, levy_area=len(beta) < self.order)
                for monomial, weight in integral.as_coefficients_dict().items():
                    terms[monomial] += weight * part
        return terms

    def _resummed(self, terms: dict[sp.Expr, sp.Expr]) -> dict[sp.Expr, sp.Expr]:
        """Replace the Taylor polynomial of ``∫ H_0(X, y, τ + s) ds`` by the integral itself."""
        lift = self.lift
        h, friction = lift.system.h, lift.system.friction
        if friction.is_zero:
            return terms
        energy, clock = lift.X[-1], lift.y[-1]
        mechanical = lift.hamiltonians[0] - energy
        potential = mechanical.xreplace(dict.fromkeys(lift.X, 0))
        resummed = terms.copy()
        for n in range(1, self.order + 1):
            taylor_coefficient = mechanical.diff(clock, n - 1) / sp.factorial(n)
            resummed[h**n] = self._state_terms(terms[h**n] - taylor_coefficient)
        resummed[decay_integral(-friction, h)] = potential
        resummed[decay_integral(friction, h)] = mechanical - potential
        return resummed

    def _state_terms(self, expression: sp.Expr) -> sp.Expr:
        """Without the terms in time and noise alone, which move neither q nor p."""
        state = [*self.lift.X, *self.lift.y[:-1]]
        return sp.Add(*(term for term in sp.Add.make_args(expression.expand()) if term.has(*state)))


def _multi_indices(channels: int, order: int) -> Iterator[MultiIndex]:
    """Every α whose integral is at least as large as h^order: dt counts as h and dW as √h."""
    for length in range(1, 2 * order + 1):
        for alpha in product(range(channels + 1), repeat=length):
            if length + alpha.count(0) <= 2 * order:
                yield alpha


def named_scheme(system: LangevinSystem, method: str) -> OneStepMap:
    """The step of ``"euler"``, ``"baoab"``, ``"conformal2"``, ``"conformal3"`` or ``"conformal4"``.

    Args:
        system: the Langevin equation.
        method: one of those names. ``conformal4`` draws ``W_a, H_a`` for the first half of the step
            and ``W_b, H_b`` for the second. The others use ``system.W`` and ``system.H``.

    Examples:
        >>> from torchsde_conformal import derive
        >>> derive.named_scheme(derive.LangevinSystem(), "euler").q[0]
        M*h*p + q
    """
    check_type("system", system, LangevinSystem)
    if not isinstance(method, str) or method not in _SCHEMES:
        raise ValueError(f"`method` must be one of {list(_SCHEMES)}, got {method!r}.")
    return _SCHEMES[method](system)


def _euler(system: LangevinSystem) -> OneStepMap:
    q, p, h = system.q, system.p, system.h
    return OneStepMap(
        system,
        q=q + h * system.inverse_mass * p,
        p=p - h * (system.gradient(q) + system.friction * p) + system.sigma * system.W,
    )


def _baoab(system: LangevinSystem) -> OneStepMap:
    """The splitting of Leimkuhler and Matthews."""
    h, v, M = system.h, system.friction, system.inverse_mass
    stages = _Stages()
    p = stages.define("P_a", system.p - h / 2 * system.gradient(system.q))
    q = system.q + h / 2 * M * p
    noise = sp.sqrt(decay_integral(2 * v, h) / h) * system.sigma * system.W
    p = stages.define("P_b", sp.exp(-v * h) * p + noise)
    q = stages.define("Q_b", q + h / 2 * M * p)
    return OneStepMap(system, q=q, p=p - h / 2 * system.gradient(q), stages=stages)


def _conformal4(system: LangevinSystem) -> OneStepMap:
    """The force-gradient splitting of Forbert and Chin, around the exact force-free flow."""
    h, v, M, sigma = system.h, system.friction, system.inverse_mass, system.sigma
    stages, noise = _Stages(), {}
    tau = h / 2
    b, c = decay_integral(v, tau), decay_integral(2 * v, tau)
    if v.is_zero:
        alpha, beta = tau / 2, tau
    else:
        alpha = (tau - b) / (v * tau)
        beta = sp.sqrt(12 / tau * ((tau - 2 * b + c) / v**2 - alpha**2 * tau))

    def free_flow(half: str, q: sp.Matrix, p: sp.Matrix) -> tuple[sp.Matrix, sp.Matrix]:
        W, H = (symbol_vector(f"{name}_{half}", system.channels) for name in "WH")
        noise.update(dict.fromkeys(W, tau) | dict.fromkeys(H, tau / 12))
        xi = stages.define(f"xi_{half}", alpha * W + beta * H)
        p = stages.define(f"P_{half}", p)
        q = stages.define(f"Q_{half}", q + M * (b * p + sigma * xi))
        return q, sp.exp(-v * tau) * p + sigma * (W - v * xi)

    q, p = free_flow("a", system.q, system.p - h / 6 * system.gradient(system.q))
    gradient = system.gradient(q)
    corrected = gradient - h**2 / 24 * system.hessian(q) * M * gradient
    q, p = free_flow("b", q, p - 2 * h / 3 * corrected)
    return OneStepMap(system, q=q, p=p - h / 6 * system.gradient(q), stages=stages, noise=noise)


class _Stages(dict[sp.Symbol, sp.Expr]):
    def define(self, name: str, value: sp.Matrix) -> sp.ImmutableMatrix:
        symbols = symbol_vector(name, len(value))
        self.update(zip(symbols, value, strict=True))
        return symbols


_SCHEMES: dict[str, Callable[[LangevinSystem], OneStepMap]] = {
    "euler": _euler,
    "baoab": _baoab,
    "conformal2": lambda system: GeneratingFunction(system, 2).scheme(),
    "conformal3": lambda system: GeneratingFunction(system, 3).scheme(),
    "conformal4": _conformal4,
}
