"""Calling the check on a bare function, and custom Functions with known faults."""

import torch

from tests.models import harmonic
from torchsde_conformal._checks.field import check_field
from torchsde_conformal._model.field import Field


def check(function, q, *, is_potential=True, is_driven=False, owner=None, times=(0, 1), **settings):
    field = Field(function, is_potential, is_driven, tuple(q.shape[1:]))
    check_field(field, tuple(q.new_tensor(times)), q, owner=owner, **settings)


class StoredGradient(torch.autograd.Function):
    """A spring with a right gradient that autograd takes for a constant."""

    @staticmethod
    def forward(ctx, q):
        ctx.gradient = q.clone()
        return harmonic(q)

    @staticmethod
    def backward(ctx, cotangent):
        return cotangent[:, None] * ctx.gradient


def spring(fault=None):
    """`k q² / 2` for each coordinate, with a fault in how it depends on `k`."""

    class Spring(torch.autograd.Function):
        @staticmethod
        def forward(ctx, q, k):
            ctx.save_for_backward(q, k)
            return k * q**2 / 2

        @staticmethod
        def backward(ctx, cotangent):
            q, k = ctx.saved_tensors
            for_k = (cotangent * q**2).sum() / (4 if fault == "half the gradient" else 2)
            for_q = cotangent * q * (k.detach() if fault == "constant in backward" else k)
            return for_q, None if fault == "no gradient" else for_k

    return Spring.apply
