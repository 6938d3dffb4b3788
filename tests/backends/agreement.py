"""Holding a compiled run against the eager one."""

import torch
import torchsde

from tests.models import solve

# Without the check, a wrong kernel fails the comparison instead of being replaced.
COMPILE = {"compile": True, "check": False}


def assert_agrees(sde, method, y0=None, atol=1e-12, **settings):
    found = solve(sde, method, y0, options=COMPILE, **settings)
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
