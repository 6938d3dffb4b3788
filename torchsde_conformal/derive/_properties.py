"""The weak order of a one-step map, and whether it is conformal symplectic."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from random import Random

import mpmath  # type: ignore[import-untyped]
import sympy as sp
from sympy.core.function import AppliedUndef

from ._series import (
    ONE,
    ZERO,
    CircularCoefficientError,
    Factors,
    Monomials,
    Polynomial,
    Ring,
    StepExpansion,
    rational,
    taylor_denominator,
    total,
)
from ._system import LangevinSystem, OneStepMap, as_count, check_type

_TRIALS = 3
_DIGITS = 200
# Small enough for implicit stages to contract, large enough that a defect of h^20 still shows.
_STEP_SIZE = sp.Rational(1, 10**5)
_STAGE_TOLERANCE = 1e-180
_DIFFERENCE = 1e-60
_DEFECT_TOLERANCE = 1e-105
_MAX_SWEEPS = 500
_DIVERGED = 1e60

_Flow = Callable[[mpmath.matrix], mpmath.matrix]


def weak_order(step: OneStepMap, *, max_order: int = 5) -> int:
    """The largest k for which one step has an error of ``O(h^(k+1))`` in every smooth expectation.

    Every moment of the step's increment is expanded in √h, in exact arithmetic, and compared with
    the expansion of the equation's generator. The result holds for general values of all symbols.
    It is 0 for a step that is not consistent with the equation.

    Args:
        step: the scheme.
        max_order: where to stop looking. A result of `max_order` means at least that order.

    Examples:
        >>> from torchsde_conformal import derive
        >>> derive.weak_order(derive.named_scheme(derive.LangevinSystem(), "euler"))
        1
    """
    check_type("step", step, OneStepMap)
    last_power = 2 * as_count("max_order", max_order) + 1
    try:
        mismatch = _first_mismatch(step, last_power)
    except CircularCoefficientError:
        raise ValueError(
            f"The stages {list(step.stages)} of `step` cannot be solved order by order. Write "
            "each implicit equation as x = g(x), where the slope of g vanishes with h."
        ) from None
    return max(mismatch // 2 - 1, 0)


def _first_mismatch(step: OneStepMap, last_power: int) -> int:
    """The lowest power of √h at which a moment is wrong, or one past `last_power`."""
    system, ring = step.system, Ring()
    expansion = StepExpansion(step, ring)
    increments = [expansion.series(change) for change in (*step.q - system.q, *step.p - system.p)]
    if not all(ring.vanishes(each[n]) for each in increments for n in range(each.start, 1)):
        return 0

    monomials = Monomials([increment.tail(1) for increment in increments])
    semigroup = _semigroup_terms(system, ring)
    for power in range(last_power + 1):
        exact = {} if power % 2 else next(semigroup)
        for factors in monomials.up_to_degree(power):
            exact_moment = exact.get(factors, ZERO) * rational(taylor_denominator(factors))
            if not ring.vanishes(expansion.mean(monomials[factors][power]) - exact_moment):
                return power
    return last_power + 1


def _semigroup_terms(system: LangevinSystem, ring: Ring) -> Iterator[dict[Factors, Polynomial]]:
    """``Lⁿ/n!`` for n = 0, 1, …, each as the coefficients of the derivatives in (q, p)."""
    state, d = [*system.q, *system.p], system.dimension
    force = -system.gradient(system.q) - system.friction * system.p
    drift = [ring.from_sympy(rate) for rate in (*system.inverse_mass * system.p, *force)]
    covariance = system.sigma * system.sigma.T
    diffusion = {
        (d + i, d + j): ring.from_sympy(covariance[i, j] / 2)
        for i, j in product(range(d), repeat=2)
    }

    def differentiated(operator: dict[Factors, Polynomial], i: int) -> dict[Factors, Polynomial]:
        result: dict[Factors, list[Polynomial]] = defaultdict(list)
        for factors, coefficient in operator.items():
            result[factors].append(ring.diff(coefficient, state[i]))
            result[tuple(sorted((*factors, i)))].append(coefficient)
        return {factors: total(parts) for factors, parts in result.items()}

    operator: dict[Factors, Polynomial] = {(): ONE}
    n = 0
    while True:
        yield operator
        n += 1
        slopes = [differentiated(operator, i) for i in range(2 * d)]
        weighted = [
            *zip(drift, slopes, strict=True),
            *((weight, differentiated(slopes[i], j)) for (i, j), weight in diffusion.items()),
        ]
        terms: dict[Factors, list[Polynomial]] = defaultdict(list)
        for weight, derivative in weighted:
            for factors, coefficient in derivative.items():
                terms[factors].append(weight * coefficient)
        operator = {factors: total(parts) * rational(1, n) for factors, parts in terms.items()}


def is_conformal_symplectic(step: OneStepMap) -> bool:
    """Whether the step's Jacobian obeys ``Dᵀ J D = exp(-vh) J`` for every state and noise.

    The identity is evaluated in 200-digit arithmetic at a few seeded random values of all symbols,
    with random smooth functions in place of undefined ones. An analytic defect that vanishes at
    random points is zero with probability one, so this decides explicit and implicit schemes
    alike, where symbolic simplification could only fail to find a proof.

    Args:
        step: the scheme.

    Examples:
        >>> from torchsde_conformal import derive
        >>> derive.is_conformal_symplectic(derive.named_scheme(derive.LangevinSystem(), "baoab"))
        True
    """
    check_type("step", step, OneStepMap)
    random = Random(0)
    system, d = step.system, step.system.dimension
    state = [*system.q, *system.p]
    formulas = _with_random_functions(
        sp.Tuple(sp.exp(-system.friction * system.h), *step.q, *step.p, *step.stages.values()),
        random,
    )
    constants = sorted(formulas.free_symbols - {system.h, *state, *step.stages}, key=str)
    evaluate = sp.lambdify(
        [system.h, constants, state, list(step.stages)],
        list(formulas),
        # A random point misses the kinks of a potential such as |q|³.
        [{"DiracDelta": lambda *_: 0}, "mpmath"],
        cse=True,
        docstring_limit=0,
    )

    def defect_at_random_point() -> mpmath.mpf:
        h = mpmath.mpf(_STEP_SIZE)
        values, start, guess = (_draw(each, random) for each in (constants, state, [*step.stages]))
        # Noise of its natural size keeps the implicit equations contracting.
        for i, symbol in enumerate(constants):
            values[i] *= mpmath.sqrt(h) if symbol in step.noise else 1

        def flow(point: mpmath.matrix) -> mpmath.matrix:
            stages = guess
            for _ in range(_MAX_SWEEPS):
                _, *results = evaluate(h, values, point, stages)
                previous, stages = stages, results[2 * d :]
                change = max((abs(a - b) for a, b in zip(stages, previous, strict=True)), default=0)
                if change < _STAGE_TOLERANCE:
                    return mpmath.matrix(results[: 2 * d])
                if change > _DIVERGED:
                    break
            raise ValueError(
                f"The stages {list(step.stages)} of `step` do not converge at h = {_STEP_SIZE}. "
                "Write each implicit equation as x = g(x), where the slope of g vanishes with h."
            )

        return _defect(flow, mpmath.matrix(start), factor=evaluate(h, values, start, guess)[0])

    with mpmath.workdps(_DIGITS):
        return all(defect_at_random_point() < _DEFECT_TOLERANCE for _ in range(_TRIALS))


def _defect(flow: _Flow, point: mpmath.matrix, factor: mpmath.mpf) -> mpmath.mpf:
    size = len(point)
    offsets = mpmath.eye(size) * _DIFFERENCE
    jacobian, form = mpmath.zeros(size), mpmath.zeros(size)
    for i in range(size):
        change = flow(point + offsets[:, i]) - flow(point - offsets[:, i])
        jacobian[:, i] = change / (2 * _DIFFERENCE)
        form[i, (i + size // 2) % size] = 1 if i < size // 2 else -1
    return mpmath.mnorm(jacobian.T * form * jacobian - factor * form, 1)


def _draw(symbols: Sequence[sp.Symbol], random: Random) -> list[mpmath.mpf]:
    return [
        mpmath.mpf(random.uniform(0.5, 1.5)) * (-1 if symbol.is_nonpositive else 1)
        for symbol in symbols
    ]


def _with_random_functions(formulas: sp.Tuple, random: Random) -> sp.Tuple:
    """Replace each undefined function by a sum of plane waves, of which no derivative vanishes."""

    def number() -> sp.Rational:
        return sp.Rational(random.randrange(500, 1500), 1009)

    arities = {call.func: len(call.args) for call in formulas.atoms(AppliedUndef)}
    for function in sorted(arities, key=str):
        slots = tuple(sp.Dummy() for _ in range(arities[function]))
        waves = sum(
            sp.sin(number() + sum(number() * slot for slot in slots)) for _ in range(len(slots) + 2)
        )
        formulas = formulas.replace(function, sp.Lambda(slots, waves))
    return sp.Tuple(*(formula.doit() for formula in formulas))
