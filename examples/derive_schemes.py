"""Derive conformal2 and conformal3 from their generating functions, and check every method.

python examples/derive_schemes.py [--quick] [--latex]
"""

import argparse
from collections.abc import Callable
from itertools import product

import sympy as sp

from torchsde_conformal import derive

Printer = Callable[[object], str]


def heading(title: str) -> None:
    print(f"\n{title}\n{'-' * len(title)}")


def label(letter: str, alpha: tuple[int, ...]) -> sp.Symbol:
    return sp.Symbol(f"{letter}_{''.join(map(str, alpha))}")


def print_series(system: derive.LangevinSystem, longest: int, show: Printer) -> None:
    lift = derive.Lift(system)
    words = [word for n in range(1, longest + 1) for word in product((0, 1), repeat=n)]

    heading("The lifted Hamiltonians")
    for j, hamiltonian in enumerate(lift.hamiltonians):
        print(f"H_{j} = {show(hamiltonian)}")

    heading("The coefficients of S = sum of G_alpha J_alpha")
    for alpha in words:
        print(f"{label('G', alpha)} = {show(lift.coefficient(alpha))}")

    heading("Stratonovich integrals as Ito integrals, and their means given W and H")
    for alpha in words:
        weights = derive.stratonovich_to_ito(alpha).items()
        ito = sum(weight * label("I", beta) for beta, weight in weights)
        mean = derive.expected_integral(system, alpha, levy_area=True)
        conversion = f"{label('J', alpha)} = {show(ito)}"
        print(f"{conversion:<34}  E[{label('I', alpha)}] = {show(mean)}")


def print_scheme(system: derive.LangevinSystem, order: int, show: Printer) -> None:
    function = derive.GeneratingFunction(system, order)
    heading(f"Weak order {order}")
    print(f"S = {show(function.expression)}\n")
    for j, modified in enumerate(function.modified_hamiltonians()):
        print(f"modified H_{j} = H_{j} + {show(modified - function.lift.hamiltonians[j])}")
    print(f"\n{show(function.scheme())}")


def print_checks(system: derive.LangevinSystem, methods: list[str]) -> None:
    heading(f"Checks for a general potential, d = {system.dimension}")
    print(f"{'method':<12}{'weak order':<12}conformal symplectic")
    for method in methods:
        step = derive.named_scheme(system, method)
        print(f"{method:<12}{derive.weak_order(step):<12}{derive.is_conformal_symplectic(step)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="derive order 2 only, and skip d = 2")
    parser.add_argument("--latex", action="store_true", help="print the formulas as LaTeX")
    arguments = parser.parse_args()
    show = sp.latex if arguments.latex else str
    highest_order = 2 if arguments.quick else 3

    system = derive.LangevinSystem()
    print_series(system, highest_order, show)
    for order in range(2, highest_order + 1):
        print_scheme(system, order, show)
    print_checks(system, ["euler", "baoab", "conformal2", "conformal3", "conformal4"])
    if not arguments.quick:
        print_checks(derive.LangevinSystem(2), ["euler", "baoab", "conformal2", "conformal3"])


if __name__ == "__main__":
    main()
