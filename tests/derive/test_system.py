import importlib
import sys

import numpy as np
import pytest
import sympy as sp

from torchsde_conformal.derive import LangevinSystem


def test_scalars_diagonals_and_matrices_become_exact_matrices():
    system = LangevinSystem(2, friction=0.1, inverse_mass=np.array([0.5, 2]), sigma=[[1], [0.3]])
    assert system.friction == sp.Rational(1, 10)
    assert system.inverse_mass == sp.diag(sp.Rational(1, 2), 2)
    assert system.sigma == sp.Matrix([1, sp.Rational(3, 10)])
    assert (system.channels, len(system.W), len(system.H)) == (1, 1, 1)
    assert LangevinSystem(2, sigma=3).sigma == sp.diag(3, 3)


def test_general_inverse_mass_is_full_and_symmetric():
    system = LangevinSystem(3)
    assert system.inverse_mass.is_symmetric()
    assert len(system.inverse_mass.free_symbols) == 6
    assert len(system.sigma.free_symbols) == 9


@pytest.mark.parametrize("position", [lambda a, b: (b, a), lambda a, b: (a + 2 * b, b)])
def test_derivatives_are_taken_before_the_position_is_substituted(position):
    system = LangevinSystem(2)
    x, y = position(*system.q)

    def concrete(field):
        return field.replace(sp.Function("F"), lambda a, b: a**3 * b).doit().expand()

    assert concrete(system.gradient([x, y])) == sp.Matrix([3 * x**2 * y, x**3]).expand()
    hessian = sp.Matrix([[6 * x * y, 3 * x**2], [3 * x**2, 0]])
    assert concrete(system.hessian([x, y])) == hessian.expand()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"dimension": 0}, ValueError, "`dimension` must be an integer of at least 1, got 0"),
        ({"dimension": 1.5}, ValueError, "`dimension`.*1.5"),
        ({"potential": sp.Symbol("x") ** 2}, TypeError, "`potential` must be a function"),
        ({"dimension": 2, "potential": lambda q: q}, ValueError, r"`potential\(q\)`.*scalar"),
        ({"potential": lambda q: None}, TypeError, r"`potential\(q\)`.*None"),
        ({"friction": -1}, ValueError, "`friction` must be zero or positive, got -1"),
        ({"friction": float("nan")}, ValueError, "`friction` must be finite"),
        ({"friction": "v"}, TypeError, "`friction` must hold numbers"),
        ({"dimension": 2, "friction": [1, 2]}, ValueError, "`friction` must be a scalar"),
        ({"friction": sp.Symbol("h")}, ValueError, "`friction` contains the symbol h"),
        ({"inverse_mass": 0}, ValueError, "positive definite"),
        ({"dimension": 2, "inverse_mass": [[2, 1], [0, 2]]}, ValueError, "symmetric"),
        ({"dimension": 2, "sigma": [1, 2, 3]}, ValueError, "`sigma`.*length 2"),
        ({"dimension": 2, "sigma": [[1, 2], [3]]}, TypeError, "rows of equal length"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        LangevinSystem(**arguments)


def test_without_sympy_the_import_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    monkeypatch.delitem(sys.modules, "torchsde_conformal.derive")
    with pytest.raises(ImportError, match=r'needs SymPy.*"torchsde-conformal\[derive\]"'):
        importlib.import_module("torchsde_conformal.derive")
