"""Comparing a compiled run with the eager one."""

import pytest
import torch
import torchsde

from tests.models import model, solve

# Without the check, a wrong kernel fails the comparison instead of being replaced.
COMPILE = {"compile": True, "check": False}


def assert_agrees(sde, method, y0=None, atol=1e-12, options=COMPILE, **settings):
    found = solve(sde, method, y0, options=options, **settings)
    torch.testing.assert_close(found, solve(sde, method, y0, **settings), rtol=0, atol=atol)


def assert_gradients_agree(
    sde, method, y0, inputs, rtol=1e-9, wrap=lambda sdeint: sdeint, **settings
):
    def gradients(sdeint, options):
        ys = solve(sde, method, y0, sdeint=wrap(sdeint), options=options, **settings)
        weights = torch.linspace(1, 2, ys.numel(), dtype=ys.dtype).view_as(ys)
        return ys, *torch.autograd.grad((weights * ys).sin().sum(), inputs, retain_graph=True)

    expected = gradients(torchsde.sdeint, {})
    for sdeint, options in (
        (torchsde.sdeint, {"compile": True}),
        (torchsde.sdeint_adjoint, COMPILE),
    ):
        torch.testing.assert_close(gradients(sdeint, options), expected, rtol=rtol, atol=rtol / 10)


TABLE = torch.linspace(0, 0.1, 10, dtype=torch.float64)


def _cell(q):
    return (q[:, 0] * 5).floor().long()


def _asserted(q):
    torch._assert_async((q > 0).all(), "a path left the box")
    return q[:, 0] / 10


# Each fails once a position is negative, or far below zero.
FAILURES = {
    "index": lambda q: TABLE[None][:, _cell(q)][0],
    "gather": lambda q: TABLE.gather(0, _cell(q)),
    "embedding": lambda q: torch.nn.functional.embedding(_cell(q), TABLE[:, None])[:, 0],
    "assertion": _asserted,
    "distribution": lambda q: torch.distributions.Exponential(0.1).log_prob(q[:, 0]) / 100,
    "factorisation": lambda q: torch.linalg.cholesky(q[:, :, None])[:, 0, 0] / 10,
}


def assert_raises_as_eager(function, paths=2):
    sde = model(force=lambda q: function(q)[:, None], friction=0.0, sigma=0.0)
    y0 = torch.tensor([[1.0, 0.0]] * (paths - 1) + [[1.0, -4.0]])
    assert_agrees(sde, "baoab", y0, ts=[0, 0.2])
    errors = []
    for options in ({}, COMPILE):
        with pytest.raises((IndexError, RuntimeError, ValueError)) as raised:
            solve(sde, "baoab", y0, options=options)
        errors.append((raised.type, str(raised.value)))
    assert errors[0] == errors[1]
