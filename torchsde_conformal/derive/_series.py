"""Exact expansion of a step in powers of √h, with sparse polynomials as coefficients.

Comparing moments takes millions of products, far too many for SymPy's expression trees. Its
polynomial rings are quick, but allow neither negative powers nor a growing list of variables.

Coefficients are computed on demand. So no precision is chosen in advance, and an implicit equation
solves itself: where ``x = g(x)`` contracts, each coefficient of ``x`` needs only earlier ones.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cache, reduce
from itertools import combinations_with_replacement
from math import factorial, prod
from operator import mul

import sympy as sp
from sympy.core.function import AppliedUndef

from ._system import OneStepMap

# A monomial is the integer whose signed digits in this base are its exponents, so that adding two
# of them multiplies the monomials.
_BASE = 1_000_003
_NOT_SMOOTH = (sp.Abs, sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Piecewise, sp.Max, sp.Min)
# How many powers to search for a first term, before concluding that there is none.
_LEADING_TERM_SEARCH = 32
# A monomial or a mixed derivative, as the sorted positions of its factors: (0, 0, 1) is x₀² x₁.
Factors = tuple[int, ...]


class Polynomial:
    """A rational coefficient for each monomial. False when it has no terms."""

    def __init__(self, terms: dict[int, Fraction]) -> None:
        self.terms = {monomial: value for monomial, value in terms.items() if value}

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        terms: dict[int, Fraction] = {}
        for left, left_value in self.terms.items():
            for right, right_value in other.terms.items():
                monomial, value = left + right, left_value * right_value
                terms[monomial] = terms[monomial] + value if monomial in terms else value
        return Polynomial(terms)

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return total([self, rational(-1) * other])


def rational(numerator: int, denominator: int = 1) -> Polynomial:
    return Polynomial({0: Fraction(numerator, denominator)})


def total(polynomials: Iterable[Polynomial]) -> Polynomial:
    terms: dict[int, Fraction] = {}
    for polynomial in polynomials:
        for monomial, value in polynomial.terms.items():
            terms[monomial] = terms[monomial] + value if monomial in terms else value
    return Polynomial(terms)


ZERO, ONE = rational(0), rational(1)


class Ring:
    """Converts from and to SymPy. All but sums, products and integer powers become variables."""

    def __init__(self) -> None:
        self._monomials: dict[sp.Expr, int] = {}
        self._derivatives: dict[tuple[sp.Expr, sp.Symbol], Polynomial] = {}

    def from_sympy(self, expression: sp.Expr) -> Polynomial:
        if expression.is_Rational:
            return rational(expression.p, expression.q)
        if expression.is_Add:
            return total(map(self.from_sympy, expression.args))
        if expression.is_Mul:
            return reduce(mul, map(self.from_sympy, expression.args))
        if expression.is_Pow and expression.exp.is_Rational:
            base, exponent = expression.args
            if base.is_Add and exponent.is_Integer and exponent > 0:
                return reduce(mul, [self.from_sympy(base)] * exponent.p)
            return self.power(base ** sp.Rational(1, exponent.q), exponent.p)
        return self.power(expression, 1)

    def to_sympy(self, polynomial: Polynomial) -> sp.Expr:
        return sp.Add(
            *(
                sp.Mul(value, *(x ** self._exponent(monomial, x) for x in self._monomials))
                for monomial, value in polynomial.terms.items()
            )
        )

    def power(self, variable: sp.Expr, exponent: int) -> Polynomial:
        if variable not in self._monomials:
            self._monomials[variable] = _BASE ** len(self._monomials)
        return Polynomial({exponent * self._monomials[variable]: Fraction(1)})

    def collect(self, polynomial: Polynomial, variable: sp.Expr) -> dict[int, Polynomial]:
        """The coefficient of each power of a variable."""
        groups: dict[int, dict[int, Fraction]] = defaultdict(dict)
        for monomial, value in polynomial.terms.items():
            exponent = self._exponent(monomial, variable)
            groups[exponent][monomial - exponent * self._monomials[variable]] = value
        return {exponent: Polynomial(terms) for exponent, terms in groups.items()}

    def diff(self, polynomial: Polynomial, symbol: sp.Symbol) -> Polynomial:
        return total(
            rational(exponent) * self.power(variable, exponent - 1) * slope * coefficient
            for variable in self.variables(polynomial)
            if (slope := self._derivative(variable, symbol))
            for exponent, coefficient in self.collect(polynomial, variable).items()
        )

    def variables(self, polynomial: Polynomial) -> list[sp.Expr]:
        return [
            variable
            for variable in self._monomials
            if any(self._exponent(monomial, variable) for monomial in polynomial.terms)
        ]

    def vanishes(self, polynomial: Polynomial) -> bool:
        """Whether it is zero, given that variables such as √2, sin q and cos q obey identities."""
        variables = self.variables(polynomial)
        related = [
            x for x in variables if not isinstance(x, sp.Symbol | AppliedUndef | sp.Derivative)
        ]
        if not related:
            return not polynomial
        # Simplification is slow, so it only sees the coefficients of the free variables.
        for variable in variables:
            if not any(x.has(variable) for x in related):
                return all(map(self.vanishes, self.collect(polynomial, variable).values()))
        numerator = sp.expand(sp.numer(sp.together(self.to_sympy(polynomial))))
        return bool(sp.simplify(numerator) == 0)

    def _exponent(self, monomial: int, variable: sp.Expr) -> int:
        place = self._monomials[variable]
        return ((monomial + place // 2) // place + _BASE // 2) % _BASE - _BASE // 2

    def _derivative(self, variable: sp.Expr, symbol: sp.Symbol) -> Polynomial:
        if (variable, symbol) not in self._derivatives:
            self._derivatives[variable, symbol] = self.from_sympy(variable.diff(symbol))
        return self._derivatives[variable, symbol]


class CircularCoefficientError(Exception):
    """A coefficient was needed to compute itself."""


class Series:
    """A series whose coefficients below the power `start` are zero. Others may be zero too."""

    def __init__(self, start: int, coefficient: Callable[[int], Polynomial]) -> None:
        self.start = start
        self._coefficient = coefficient
        self._known: dict[int, Polynomial] = {}
        self._pending: set[int] = set()

    def __getitem__(self, power: int) -> Polynomial:
        if power < self.start:
            return ZERO
        if power not in self._known:
            if any(power >= waiting for waiting in self._pending):
                raise CircularCoefficientError
            self._pending.add(power)
            try:
                self._known[power] = self._coefficient(power)
            finally:
                self._pending.remove(power)
        return self._known[power]

    def __mul__(self, other: "Series") -> "Series":
        def coefficient(power: int) -> Polynomial:
            splits = range(self.start, power - other.start + 1)
            return total([_product_term(self, i, other, power - i) for i in splits])

        return Series(self.start + other.start, coefficient)

    def tail(self, start: int) -> "Series":
        return Series(start, self.__getitem__)

    def shifted(self, by: int) -> "Series":
        return Series(self.start + by, lambda power: self[power - by])


def _product_term(left: Series, i: int, right: Series, j: int) -> Polynomial:
    """``left[i] * right[j]``, which is zero if one factor is, even if the other is circular."""
    if j < i:
        left, i, right, j = right, j, left, i
    try:
        first = left[i]
    except CircularCoefficientError:
        if right[j]:
            raise
        return ZERO
    return first * right[j] if first else ZERO


def single_term(coefficient: Polynomial, power: int = 0) -> Series:
    return Series(power, lambda n: coefficient if n == power else ZERO)


def series_sum(terms: Sequence[Series]) -> Series:
    return Series(min(term.start for term in terms), lambda n: total([term[n] for term in terms]))


class Monomials:
    """The products of some series that vanish at zero, each built from a shorter one."""

    def __init__(self, variables: Sequence[Series]) -> None:
        self._variables = variables
        self._products: dict[Factors, Series] = {(): single_term(ONE)}

    def __getitem__(self, factors: Factors) -> Series:
        if factors not in self._products:
            self._products[factors] = self[factors[:-1]] * self._variables[factors[-1]]
        return self._products[factors]

    def up_to_degree(self, power: int) -> Iterator[Factors]:
        """Every monomial that can have a term of this power, lowest degree first."""
        for degree in range(power + 1):
            yield from combinations_with_replacement(range(len(self._variables)), degree)


def taylor_denominator(factors: Factors) -> int:
    return prod(map(factorial, Counter(factors).values()))


class StepExpansion:
    """Series in √h for the expressions of a step, and expectations of their coefficients.

    In a coefficient, a noise symbol stands for that Gaussian with its power of h taken out.
    """

    def __init__(self, step: OneStepMap, ring: Ring) -> None:
        self._ring = ring
        self._stages = step.stages
        self._varying = {step.system.h, *step.noise, *step.stages}
        self._series = {step.system.h: single_term(ONE, 2)}
        self._stages_in_progress: set[sp.Symbol] = set()
        self._variances: dict[sp.Symbol, sp.Expr] = {}
        for gaussian, variance in step.noise.items():
            series = self.series(variance)
            leading = ring.to_sympy(series[self._leading_power(series, variance)])
            self._variances[gaussian] = leading
            scale = self.series(sp.sqrt(variance / leading))
            self._series[gaussian] = single_term(ring.power(gaussian, 1)) * scale

    def series(self, expression: sp.Expr) -> Series:
        if expression in self._stages_in_progress:
            return Series(0, lambda power: self._implicit_coefficient(expression, power))
        if expression not in self._series:
            self._series[expression] = self._expand(expression)
        return self._series[expression]

    def mean(self, polynomial: Polynomial) -> Polynomial:
        for gaussian, variance in self._variances.items():
            polynomial = total(
                coefficient * self._ring.from_sympy(sp.factorial2(n - 1) * variance ** (n // 2))
                for n, coefficient in self._ring.collect(polynomial, gaussian).items()
                if n % 2 == 0
            )
        return polynomial

    def _expand(self, expression: sp.Expr) -> Series:
        if not self._varies(expression):
            return single_term(self._ring.from_sympy(expression.doit()))
        if expression in self._stages:
            self._stages_in_progress.add(expression)
            series = self.series(self._stages[expression])
            self._stages_in_progress.remove(expression)
            return series
        if expression.is_Add:
            return series_sum([self.series(term) for term in expression.args])
        if expression.is_Mul:
            constant = sp.Mul(*(x for x in expression.args if not self._varies(x)))
            factors = [constant, *filter(self._varies, expression.args)]
            return reduce(mul, map(self.series, factors))
        if expression.is_Pow and not self._varies(expression.exp):
            return self._power(expression)
        if isinstance(expression, sp.Subs):
            return self._substitution(expression)
        if isinstance(expression, sp.Derivative) and expression.doit() != expression:
            return self.series(expression.doit())
        return self._function(expression)

    def _implicit_coefficient(self, stage: sp.Symbol, power: int) -> Polynomial:
        if stage in self._stages_in_progress:
            raise CircularCoefficientError
        self._check_bounded(self._series[stage], stage)
        return self._series[stage][power]

    def _power(self, expression: sp.Pow) -> Series:
        base, exponent = self.series(expression.base), expression.exp
        if exponent.is_Integer and exponent > 0:
            return reduce(mul, [base] * int(exponent))
        x = sp.Dummy()
        try:
            leading = self._leading_power(base, expression.base)
        except CircularCoefficientError:
            # The base holds an implicit stage that is not known yet, so it has to be of size 1.
            return self._composed(x**exponent, [x], [base], expression)
        if not (shift := leading * exponent).is_Integer:
            raise _no_series(expression)
        of_size_one = base.tail(leading).shifted(-leading)
        return self._composed(x**exponent, [x], [of_size_one], expression).shifted(int(shift))

    def _substitution(self, expression: sp.Subs) -> Series:
        fresh = [sp.Dummy() for _ in expression.variables]
        self._varying.update(fresh)
        self._series.update(zip(fresh, map(self.series, expression.point), strict=True))
        renaming = dict(zip(expression.variables, fresh, strict=True))
        return self.series(expression.expr.xreplace(renaming))

    def _function(self, expression: sp.Expr) -> Series:
        call = expression.expr if isinstance(expression, sp.Derivative) else expression
        if isinstance(call, _NOT_SMOOTH) or not isinstance(call, sp.Function | sp.Pow):
            raise _no_series(expression)
        slots = {argument: sp.Dummy() for argument in call.args if self._varies(argument)}
        arguments = [self.series(argument) for argument in slots]
        return self._composed(expression.xreplace(slots), [*slots.values()], arguments, expression)

    def _composed(
        self,
        function: sp.Expr,
        slots: Sequence[sp.Symbol],
        arguments: Sequence[Series],
        source: sp.Expr,
    ) -> Series:
        """Taylor's formula for `function` of `slots`, about the limits of `arguments`."""
        offsets = Monomials([argument.tail(1) for argument in arguments])

        @cache
        def centre() -> list[tuple[sp.Symbol, sp.Expr]]:
            for argument in arguments:
                self._check_bounded(argument, source)
            limits = [self._ring.to_sympy(argument[0]) for argument in arguments]
            if any(map(self._varies, limits)):
                raise _no_series(source)
            return list(zip(slots, limits, strict=True))

        @cache
        def taylor_coefficient(factors: Factors) -> Polynomial:
            derivative = reduce(sp.diff, (slots[i] for i in factors), function)
            value = derivative.subs(centre()).doit()
            if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
                raise _no_series(source)
            return self._ring.from_sympy(value) * rational(1, taylor_denominator(factors))

        def coefficient(power: int) -> Polynomial:
            centre()
            return total(
                offset * taylor_coefficient(factors)
                for factors in offsets.up_to_degree(power)
                if (offset := offsets[factors][power])
            )

        return Series(0, coefficient)

    def _leading_power(self, series: Series, source: sp.Expr) -> int:
        for power in range(series.start, series.start + _LEADING_TERM_SEARCH):
            if not self._ring.vanishes(series[power]):
                return power
        raise _no_series(source)

    def _check_bounded(self, series: Series, source: sp.Expr) -> None:
        if not all(self._ring.vanishes(series[power]) for power in range(series.start, 0)):
            raise _no_series(source)

    def _varies(self, expression: sp.Expr) -> bool:
        return not self._varying.isdisjoint(expression.free_symbols)


def _no_series(expression: sp.Expr) -> ValueError:
    return ValueError(
        f"`step` contains {expression}, which cannot be expanded in powers of √h with "
        "coefficients polynomial in the noise. Use functions that are smooth at h = 0, and write "
        "a pole as a division."
    )
