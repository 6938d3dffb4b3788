import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsde_conformal as tc
from tests.models import CONFORMAL, coupled, mlp, model, positive_definite, swirl


@pytest.mark.parametrize("method", CONFORMAL)
def test_our_methods_have_none(method):
    sde = model(coupled, friction=tc.PerSample([0.0, 1.0, 3.0]), mass=positive_definite(2))
    defect = tc.conformal_defect(sde, torch.randn(3, 4), method=method, dt=0.2)
    assert defect.shape == (3,)
    assert defect.max() < 1e-14


@given(st.floats(0, 5), st.floats(0.01, 0.5), st.floats(-3, 3))
def test_euler_has_the_defect_of_its_determinant(friction, h, stiffness):
    sde = model(lambda q: stiffness * q[:, 0] ** 2 / 2, friction=friction)
    expected = abs(1 - friction * h + h**2 * stiffness - math.exp(-friction * h))
    defect = tc.conformal_defect(sde, torch.ones(1, 2), method="euler", dt=h)
    assert defect.item() == pytest.approx(expected, abs=1e-14)


def test_a_force_that_is_no_gradient_breaks_the_law():
    defect = tc.conformal_defect(model(force=swirl), torch.zeros(1, 6), method="baoab", dt=0.1)
    assert defect > 0.05


def test_it_is_a_pure_function_in_any_mode(any_method):
    sde, y = model(mlp(2)), torch.randn(2, 4, requires_grad=True)
    generator = torch.get_rng_state()
    defect = tc.conformal_defect(sde, y, method=any_method, dt=0.3)
    with torch.inference_mode():
        assert torch.equal(tc.conformal_defect(sde, y.clone(), method=any_method, dt=0.3), defect)
    assert not defect.requires_grad
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (model(friction=[1.0, 2.0]), "one `friction` value"),
        (model(force=lambda q: -q.detach()), "no derivative"),
    ],
)
def test_refuses_what_it_cannot_measure(sde, message):
    with pytest.raises(ValueError, match=message):
        tc.conformal_defect(sde, torch.ones(1, 4), method="baoab", dt=0.1)
