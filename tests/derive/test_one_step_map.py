import pytest
import sympy as sp

from torchsde_conformal.derive import LangevinSystem, OneStepMap

SYSTEM = LangevinSystem()
(q,), (p,), (W,), h = SYSTEM.q, SYSTEM.p, SYSTEM.W, SYSTEM.h
x, z = sp.symbols("x z")


def test_prints_its_equations():
    step = OneStepMap(SYSTEM, q=q + h * x, p=x, stages={x: p + W})
    assert str(step) == "x = W + p\nq' = h*x + q\np' = x"
    assert sp.latex(step) == (
        "\\begin{aligned}\nx &= W + p \\\\\nq' &= h x + q \\\\\np' &= x\n\\end{aligned}"
    )


def test_lists_the_noise_that_it_uses():
    assert OneStepMap(SYSTEM, q=q + z, p=p + W, noise={z: h**3}).noise == {W: h, z: h**3}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"q": [q, q]}, ValueError, "`q` must be a scalar"),
        ({"p": "p"}, TypeError, "`p` must hold numbers or SymPy expressions"),
        ({"p": p + h / 6.0}, ValueError, "`p` contains the float 0.1666"),
        ({"q": q + sp.Symbol("h") * p}, ValueError, "`q` contains a second symbol named h"),
        ({"stages": [x]}, TypeError, "`stages` must be a Mapping"),
        ({"stages": {x + 1: p}}, TypeError, "key of `stages` must be one SymPy symbol"),
        ({"stages": {p: q}}, ValueError, "`stages` defines p, which already has a meaning"),
        ({"stages": {x: p}, "noise": {x: h}}, ValueError, "`noise` defines x"),
        ({"noise": {z: -h}}, ValueError, r"`noise\[z\]` must be a positive variance"),
        ({"noise": {z: W**2}}, ValueError, "neither noise nor stages"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        OneStepMap(SYSTEM, **{"q": q, "p": p} | arguments)
