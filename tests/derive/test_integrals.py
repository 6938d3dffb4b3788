import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsde_conformal.derive import LangevinSystem, expected_integral, stratonovich_to_ito

SYSTEM = LangevinSystem(2)
h, (W, W2), (H, H2) = SYSTEM.h, SYSTEM.W, SYSTEM.H
HALF = sp.Rational(1, 2)


@pytest.mark.parametrize(
    ("alpha", "weights"),
    [
        ((1,), {(1,): 1}),
        ((0, 0), {(0, 0): 1}),
        ((1, 2), {(1, 2): 1}),
        ((1, 0, 1), {(1, 0, 1): 1}),
        ((1, 1), {(1, 1): 1, (0,): HALF}),
        ((1, 1, 1), {(1, 1, 1): 1, (0, 1): HALF, (1, 0): HALF}),
        ((1, 1, 2, 2), {(1, 1, 2, 2): 1, (0, 2, 2): HALF, (1, 1, 0): HALF, (0, 0): HALF**2}),
    ],
)
def test_stratonovich_to_ito(alpha, weights):
    assert stratonovich_to_ito(alpha) == weights


@pytest.mark.parametrize(
    ("beta", "given_increment", "part_in_levy_area"),
    [
        ((0, 0, 0), h**3 / 6, 0),
        ((1,), W, 0),
        ((1, 0), h * W / 2, h * H),
        ((0, 1), h * W / 2, -h * H),
        ((1, 1), (W**2 - h) / 2, 0),
        ((1, 2), W * W2 / 2, H * W2 - W * H2),
        ((0, 0, 1), h**2 * W / 6, -(h**2) * H / 2),
        ((0, 1, 0), h**2 * W / 6, 0),
    ],
)
def test_expected_integrals(beta, given_increment, part_in_levy_area):
    assert expected_integral(SYSTEM, beta) == sp.expand(given_increment)
    given_both = expected_integral(SYSTEM, beta, levy_area=True)
    assert given_both == sp.expand(given_increment + part_in_levy_area)


def expected_stratonovich(alpha):
    return sum(
        weight * expected_integral(SYSTEM, beta, levy_area=True)
        for beta, weight in stratonovich_to_ito(alpha).items()
    ).expand()


@pytest.mark.parametrize("n", range(1, 6))
def test_repeated_stratonovich_integral_is_a_power(n):
    assert expected_stratonovich((1,) * n) == W**n / sp.factorial(n)


def test_integral_of_the_squared_path():
    # The mean path contributes the terms in W and H, and the variance about it h²/6 - h²/10.
    expected = h * W**2 / 3 + h * W * H + 6 * h * H**2 / 5 + h**2 / 15
    assert 2 * expected_stratonovich((1, 1, 0)) == expected


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.lists(st.integers(0, 2), min_size=1, max_size=3), st.integers(0, 2))
def test_known_factor_leaves_the_expectation_by_the_shuffle_identity(alpha, letter):
    shuffled = sum(
        expected_stratonovich([*alpha[:i], letter, *alpha[i:]]) for i in range(len(alpha) + 1)
    )
    assert shuffled == ([h, W, W2][letter] * expected_stratonovich(alpha)).expand()


def test_channel_outside_the_system_is_refused():
    with pytest.raises(ValueError, match=r"`beta` is \(0, 3\).*from 0 to 2"):
        expected_integral(SYSTEM, (0, 3))
