"""A kernel drops the audit only where the traced `f` and `g` cannot have another structure."""

import pytest
import torch
import torchsde
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchsde_conformal as tc
from tests.models import double_well, model, solve
from tests.recognition.plain import Plain, by_column, well
from torchsde_conformal._backends import choice
from torchsde_conformal._backends.compiled.trace import Trace
from torchsde_conformal._backends.interface import Unsupported
from torchsde_conformal._model.layout import Layout
from torchsde_conformal._recognition import terms

COMPILED = {"compile": True}
MIXING = torch.tensor([[1.0, 0.3], [0.3, 0.8]])
BY_PATH = torch.linspace(0.5, 1.5, 5)


def is_proved(sde, y0, method="baoab"):
    return "structure is proved" in repr(tc.explain(sde, y0, method=method, compile=True))


def compiled_equals_audited(sde, y0, method="baoab", atol=1e-12):
    found = solve(sde, method, y0, dt=0.02, options=COMPILED)
    torch.testing.assert_close(found, solve(sde, method, y0, dt=0.02), rtol=0, atol=atol)


def bump(x):
    """Nonzero only in a strip that no probe visits."""
    return (0.01 - (x - 0.9).square()).relu()


def dense_drift(t, y):
    q, p = y.chunk(2, 1)
    return torch.cat([p @ MIXING.to(y), -q.sin() - p @ MIXING.to(y).flip(0, 1)], 1)


def dense_noise(t, y):
    return torch.cat([0 * MIXING, MIXING]).to(y).expand(len(y), -1, -1)


def filled_drift(t, y):
    rate = torch.empty_like(y)
    rate[:, 1] = y[:, 0] / 2
    rate[:, 0] = -y[:, 1].sin() - y[:, 0]
    return rate


def first_column(t, y):
    return y.new_tensor([0.7, 0.0]).expand_as(y)


PROVED = {
    "well": (well(), 2),
    "driven": (well(lambda t, x, v: (3 * t).cos() * x), 2),
    "by path": (well(lambda t, x, v: -BY_PATH.to(v) * v, lambda t, x, v: (0, BY_PATH.to(v))), 2),
    "integral": (by_column(lambda t, z, x, v: (v * v, v, -x - v), (0, 0, 1)), 3),
    "memory": (by_column(lambda t, x, v, s: (v, -x.sin() - s, v - 2 * s), (0, 0, 1)), 3),
    "matrices": (Plain(dense_drift, dense_noise, "general"), 4),
    "in place": (Plain(filled_drift, first_column), 2),
    "product": (Plain(filled_drift, None, g_prod=lambda t, y, v: first_column(t, y) * v), 2),
}


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
@pytest.mark.parametrize("name", PROVED)
def test_a_proved_model_has_the_audited_paths(name, dtype, atol):
    sde, width = PROVED[name]
    y0 = torch.randn(5, width, dtype=dtype) / 2
    assert is_proved(sde, y0, "conformal4")
    compiled_equals_audited(sde, y0, "conformal4", atol)


def pair(extra):
    return by_column(
        lambda t, x, y, u, v: (u, v, 2 - x - u, -y - v + extra(t, u, v)), (0, 0, 0.3, 0.3)
    )


NOT_PROVED = {
    "late friction": (well(lambda t, x, v: -(t - 0.8).relu() * v), 2),
    "rare friction": (well(lambda t, x, v: 2 - 500 * bump(x) * v), 2),
    "divided": (well(lambda t, x, v: 2 - v / (1 + 500 * bump(x))), 2),
    "clamped": (well(lambda t, x, v: 9 - v.clamp(max=1e30)), 2),
    "chosen": (well(lambda t, x, v: 2 - torch.where(bump(x) > 0, 3 * v, v)), 2),
    "below rounding": (well(lambda t, x, v: 1e-30 * v * v), 2),
    "late coupling": (pair(lambda t, u, v: (t - 0.8).relu() * u), 4),
    "faint coupling": (pair(lambda t, u, v: 1e-30 * u), 4),
    "faint offset": (by_column(lambda t, x, v: (v + 1e-30 * x, -x - v), (0, 1)), 2),
    "late noise": (well(noise=lambda t, x, v: (0, 0.8 + (t - 0.8).relu())), 2),
    "faint noise": (well(noise=lambda t, x, v: (0, 0.8 + 1e-30 * x)), 2),
    "late decay": (
        by_column(lambda t, x, v, z: (v, -x - v, 1 - (t - 0.8).relu() * z), (0, 1, 0)),
        3,
    ),
    "late integral": (
        by_column(lambda t, x, v, z: (v, -x - v - (t - 0.8).relu() * z, 1 + x * x), (0, 1, 0)),
        3,
    ),
}


@pytest.mark.parametrize("name", NOT_PROVED)
def test_a_term_that_the_probes_miss_stops_the_proof(name):
    sde, width = NOT_PROVED[name]
    y0 = torch.randn(5, width) / 10
    assert not is_proved(sde, y0)
    compiled_equals_audited(sde, y0, atol=1e-9)


@pytest.mark.parametrize(
    "is_late",
    [lambda t: t > 0.8, lambda t: t.tolist() > 0.8, lambda t: t.numpy() > 0.8],
    ids=["bool", "list", "numpy"],
)
def test_a_branch_in_python_is_audited(is_late):
    sde = well(lambda t, x, v: -(v**3) if is_late(t) else 0)
    with pytest.warns(UserWarning, match="eagerly"):
        compiled_equals_audited(sde, torch.randn(5, 2))


@pytest.mark.parametrize("start", [[1e-9, 1e-12], [30.0, 0.0]])
def test_coefficients_owe_nothing_to_the_start_of_an_earlier_run(start):
    friction = 0.123456789 + start[0] / 1e3  # so that no other test has proved this model
    sde = by_column(lambda t, x, v: (v / 3, 1e3 * (1 - x) - friction * v), (0, 1))
    solve(sde, "baoab", torch.tensor([start] * 5), [0, 0.01], 0.01, options=COMPILED)
    stated = model(force=lambda q: 1e3 * (1 - q), friction=friction, sigma=1.0, mass=3.0)
    y0 = torch.randn(5, 2)
    found = solve(sde, "baoab", y0, dt=0.02, options=COMPILED)
    torch.testing.assert_close(found, solve(stated, "baoab", y0, dt=0.02), rtol=0, atol=1e-11)


def test_a_value_that_changes_between_calls_is_seen():
    friction, noise, y0 = torch.tensor(1.0), torch.tensor([0.0, 1.0]), torch.randn(5, 2)
    sde = Plain(well(lambda t, x, v: -friction * v).f, lambda t, y: noise.expand_as(y))
    for _ in range(2):
        assert is_proved(sde, y0)
        compiled_equals_audited(sde, y0)
        friction.data += 1  # unseen by the tensor's version
        noise.numpy()[1] += 1
    noise[0] = 1
    with pytest.raises(ValueError, match="position"):
        solve(sde, "baoab", y0, options=COMPILED)


def test_an_index_that_changes_between_calls_is_seen():
    index, y0 = torch.tensor([0]), torch.randn(5, 2) / 10
    sde = well(lambda t, x, v: 2 - 100 * bump(torch.stack([x, v], 1)[:, index][:, 0]))
    assert is_proved(sde, y0)
    index[0] = 1
    assert not is_proved(sde, y0)
    compiled_equals_audited(sde, y0, atol=1e-9)


def test_without_a_kernel_the_steps_are_audited(monkeypatch):
    def refuse(step):
        monkeypatch.setitem(extra, "share", 1.0)
        raise Unsupported("of a test")

    extra, y0 = {"share": 0.0}, torch.randn(5, 2)
    sde = well(lambda t, x, v: -(v**3) if extra["share"] else 0)
    monkeypatch.setattr(choice, "_KERNELS", {"native": refuse})
    with pytest.warns(UserWarning, match="eagerly"):
        found = solve(sde, "baoab", y0, options=COMPILED)
    torch.testing.assert_close(found, solve(sde, "baoab", y0))


def test_a_trained_model_is_audited_only_while_it_trains():
    k = torch.zeros((), requires_grad=True)
    sde, y0 = well(lambda t, x, v: -k * v), torch.randn(5, 2)
    assert not is_proved(sde, y0)
    with torch.no_grad():
        assert is_proved(sde, y0)
    ends = (solve(sde, "baoab", y0, options=x).sum() for x in (COMPILED, {}))
    torch.testing.assert_close(*(torch.autograd.grad(end, k) for end in ends))


@pytest.mark.parametrize("sdeint", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_the_gradient_reaches_the_start(sdeint):
    y0 = (torch.randn(5, 2) / 2).requires_grad_()
    plain = by_column(lambda t, x, v: (v, 4 * x * (1 - x * x) + 0.5 - 4 * v), (0, 2))
    assert is_proved(plain, y0, "conformal2")
    found = solve(plain, "conformal2", y0, sdeint=sdeint, options=COMPILED)
    expected = solve(model(double_well, friction=4.0, kT=0.5), "conformal2", y0)
    gradients = (torch.autograd.grad(x.square().sum(), y0) for x in (found, expected))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-10)


def test_a_study_and_adaptive_steps_agree_with_the_audited():
    y0, observables = torch.randn(5, 2), {"x": lambda q, p: q[:, 0] ** 2}
    averages, ends = [], []
    for compile in (True, False):
        torch.manual_seed(0)
        study = {"t1": 4.0, "dt": 0.1, "observables": observables, "compile": compile}
        averages.append(tc.ergodic_average(well(), y0, **study).mean["x"])
        ends.append(
            solve(well(noise=(0, 0)), "baoab", y0, adaptive=True, options={"compile": compile})
        )
    torch.testing.assert_close(*averages)
    torch.testing.assert_close(*ends)


LEAVES = ["t", "x", "y", "u", "v", "held", "(0 * v)"]
ONE = ["(-{})", "(2 * {})", "({} / 3)", "({} + 1)", "{}.sin()", "{}.abs()", "{}.clamp(max=1.5)"]
TWO = ["({} + {})", "({} - {})", "({} * {})", "({} / {}.exp())", "torch.maximum({}, {})"]
TWO += ["torch.stack(torch.broadcast_tensors({}, {}), -1)." + f"{x}(-1)" for x in ("sum", "amax")]
FORMULAS = st.recursive(
    st.sampled_from(LEAVES),
    lambda parts: (
        st.builds(str.format, st.sampled_from(ONE), parts)
        | st.builds(str.format, st.sampled_from(TWO), parts, parts)
    ),
    max_leaves=5,
)


@settings(max_examples=300)
@given(FORMULAS)
@example("held / v")
@example("(v[:, None] * torch.linspace(-1, 1, 999)).amax(1)")
def test_a_formula_has_no_kind_of_term_but_those_found(formula):
    held = torch.tensor(0.7)

    def f(t, state):
        names = dict(zip("xyuv", state.unbind(1), strict=True), t=t, held=held, torch=torch)
        return eval(formula, names).expand(len(state))[:, None].clone()

    t, state, trace = torch.tensor(0.3), torch.randn(50, 4), Trace()
    inputs = trace.declare(t), trace.declare(state)
    with trace.recording():
        value = f(t, state)
    layout = Layout((0, 1), (2, 3), ())
    (found,), _ = terms.terms_of(trace, *inputs, [trace.view(value)], layout)

    def moved(*columns):
        return state.index_copy(1, torch.tensor(columns), torch.randn(50, len(columns)))

    if found.are_within(~terms.TIME):
        torch.testing.assert_close(f(t + 1, state), value)
    if found.are_within(~terms.POSITION):
        torch.testing.assert_close(f(t, moved(0, 1)), value)
    if found.are_elementwise():
        torch.testing.assert_close(f(t, moved(3)), value)
    if found.are_within(~terms.NONLINEAR):
        push = torch.tensor([0, 0, 1.3, -2.1])
        change = f(t + 1, push[None]) - f(t + 1, 0 * push[None])
        torch.testing.assert_close(f(t, state + push) - value, change.expand_as(value))
