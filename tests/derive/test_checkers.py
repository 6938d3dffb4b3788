import pytest
import sympy as sp

from torchsde_conformal.derive import (
    LangevinSystem,
    OneStepMap,
    is_conformal_symplectic,
    named_scheme,
    weak_order,
)

SYSTEM = LangevinSystem()
(q,), (p,), (W,), (H,), h = SYSTEM.q, SYSTEM.p, SYSTEM.W, SYSTEM.H, SYSTEM.h
v, (M,), (sigma,) = SYSTEM.friction, SYSTEM.inverse_mass, SYSTEM.sigma
x, y, z = sp.symbols("x y z")
ORDERS = {"euler": 1, "baoab": 2, "conformal2": 2, "conformal3": 3, "conformal4": 4}
CONFORMAL4 = named_scheme(SYSTEM, "conformal4")
W_a, Q_a = sp.symbols("W_a Q_a", real=True)


def f(position):
    return SYSTEM.gradient(position)[0]


def altered(step, *, q=lambda q: q, p=lambda p: p, stage=lambda stage: stage):
    own_noise = {gaussian: step.noise[gaussian] for gaussian in step.noise.keys() - {W, H}}
    return OneStepMap(
        step.system,
        q=q(step.q[0]),
        p=p(step.p[0]),
        stages={symbol: stage(value) for symbol, value in step.stages.items()},
        noise=own_noise,
    )


@pytest.mark.parametrize(("method", "order"), ORDERS.items())
def test_named_schemes_for_a_general_potential(method, order):
    step = named_scheme(SYSTEM, method)
    assert weak_order(step) == order
    assert is_conformal_symplectic(step) == (method != "euler")


@pytest.mark.parametrize("method", ["baoab", "conformal3", "conformal4"])
def test_orders_hold_without_friction(method):
    assert weak_order(named_scheme(LangevinSystem(friction=0), method)) == ORDERS[method]


@pytest.mark.parametrize(
    "potential", [lambda q: sp.cos(q[0]) ** 2, lambda q: 1 / (1 + q[0] ** 2), lambda q: q[0] ** 1.5]
)
@pytest.mark.parametrize("method", ["baoab", "conformal2"])
def test_concrete_potentials_with_thermal_noise(potential, method):
    kT = sp.Symbol("kT", positive=True)
    system = LangevinSystem(potential=potential, inverse_mass=3, sigma=sp.sqrt(2 * v * kT / 3))
    step = named_scheme(system, method)
    assert weak_order(step) == 2
    assert is_conformal_symplectic(step)


@pytest.mark.parametrize(("power", "in_noise"), [(1, True), (2, False), (3, True), (4, False)])
def test_an_error_in_one_coefficient_sets_the_order(power, in_noise):
    # An error of h^(k-1) W reaches the moments at h^k, through its product with the noise.
    error = sp.Rational(-2, 9) * h**power * (W_a / h if in_noise else p)
    assert weak_order(altered(CONFORMAL4, q=lambda q: q + error)) == power - 1


def test_conformal3_needs_the_levy_area():
    def without(expression):
        return expression.subs(H, 0)

    step = altered(named_scheme(SYSTEM, "conformal3"), q=without, stage=without)
    assert weak_order(step) == 2
    assert is_conformal_symplectic(step)


def test_conformal4_needs_its_force_gradient():
    def without(stage):
        return stage.subs(SYSTEM.hessian(Q_a)[0], 0)

    assert weak_order(altered(CONFORMAL4, stage=without)) == 2


def test_error_that_only_a_third_moment_shows():
    # The mean is zero, the variance is O(h⁴), and the covariance with W is zero.
    step = altered(CONFORMAL4, p=lambda p: p + h * (W_a**2 - h / 2))
    assert weak_order(step) == 2


def test_tiny_defect_is_found():
    assert not is_conformal_symplectic(altered(CONFORMAL4, p=lambda p: (1 + h**15) * p))


def test_right_volume_is_not_enough():
    plane = LangevinSystem(2)
    curl = sp.Matrix([plane.q[1], -plane.q[0]])
    step = OneStepMap(plane, q=plane.q, p=sp.exp(-v * h) * plane.p + h * curl)
    assert not is_conformal_symplectic(step)


def test_heun_with_nested_force_calls():
    guess_q, guess_p = q + h * M * p, p - h * (f(q) + v * p) + sigma * W
    step = OneStepMap(
        SYSTEM,
        q=q + h * M * (p + guess_p) / 2,
        p=p - h * (f(q) + f(guess_q) + v * (p + guess_p)) / 2 + sigma * W,
    )
    assert weak_order(step) == 2
    assert not is_conformal_symplectic(step)


@pytest.mark.parametrize("friction", [0, v])
@pytest.mark.parametrize("potential", [None, lambda q: 1 / q[0]])
def test_implicit_midpoint_is_symplectic_but_not_conformal(friction, potential):
    system = LangevinSystem(friction=friction, potential=potential)
    force = -system.gradient((q + x) / 2)[0] - friction * (p + y) / 2
    stages = {x: q + h * M * (p + y) / 2, y: p + h * force + sigma * W}
    step = OneStepMap(system, q=x, p=y, stages=stages)
    assert weak_order(step) == 2
    assert is_conformal_symplectic(step) == (friction == 0)


def test_structure_is_checked_away_from_the_kinks_of_a_potential():
    system = LangevinSystem(potential=lambda q: abs(q[0]) ** 3)
    assert is_conformal_symplectic(named_scheme(system, "conformal2"))


def test_oscillator_scheme_as_published_lacks_a_factor():
    a = sp.Symbol("a", positive=True)
    system = LangevinSystem(potential=lambda q: a * q[0] ** 2 / 2, inverse_mass=a)

    def order(force):
        kick = (1 + v * h / 2) * (h * force - sigma * W)
        stages = {x: sp.exp(-v * h) * (p - kick) - h**2 * a**2 * x / 2}
        drift = h * (1 - v * h / 2) * sp.exp(v * h) * x + h / 2 * (h * a * q - sigma * W)
        return weak_order(OneStepMap(system, q=q + a * drift, p=x, stages=stages))

    assert (order(q), order(a * q)) == (0, 2)


def test_exact_flow_reaches_any_order():
    free = LangevinSystem(potential=lambda q: 0, friction=0)
    step = OneStepMap(free, q=q + h * M * (p + sigma * (W / 2 + H)), p=p + sigma * W)
    assert weak_order(step, max_order=7) == 7


@pytest.mark.parametrize(
    ("scale", "variance"), [(sp.sqrt(h), 1), (1, h), (1, (1 - sp.exp(-2 * v * h)) / (2 * v))]
)
def test_own_noise_of_any_variance(scale, variance):
    new_p = p - h * (f(q) + v * p) + sigma * scale * z
    assert weak_order(OneStepMap(SYSTEM, q=q + h * M * p, p=new_p, noise={z: variance})) == 1


@pytest.mark.parametrize("new_p", [p, 2 * p, p + 1 / h, p - h * (f(q) + v * p) + 2 * sigma * W])
def test_inconsistent_step_has_order_zero(new_p):
    assert weak_order(OneStepMap(SYSTEM, q=q + h * M * p, p=new_p)) == 0


@pytest.mark.parametrize(
    "term", [sp.Abs(W), sp.log(h), sp.exp(-1 / h), sp.cbrt(h), sp.cos(W / sp.sqrt(h)), h / W]
)
def test_step_without_a_series_is_refused(term):
    with pytest.raises(ValueError, match="cannot be expanded in powers of √h"):
        weak_order(OneStepMap(SYSTEM, q=q + h * M * p, p=p + term))


@pytest.mark.parametrize("check", [weak_order, is_conformal_symplectic])
def test_bad_steps_are_refused(check):
    with pytest.raises(ValueError, match=r"stages \[x\].*x = g\(x\)"):
        check(OneStepMap(SYSTEM, q=q, p=x, stages={x: 2 * x - p}))
    with pytest.raises(TypeError, match="`step` must be a OneStepMap, got 'euler'"):
        check("euler")


def test_unknown_method_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"`method` must be one of .*baoab.*got 'srk'"):
        named_scheme(SYSTEM, "srk")
