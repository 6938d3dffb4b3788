"""Hand-written torchsde models, made from two functions."""

import torch
import torchsde
from torch import nn

import torchsde_conformal as tc


class Plain(nn.Module):
    def __init__(self, f, g, noise_type="diagonal", sde_type="ito", **more):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        for name, function in {"f": f, "g": g, **more}.items():
            if function is not None:
                setattr(self, name, function)


def by_column(f, noise, **settings):
    """`f(t, *columns)` and `noise(t, *columns)` give a number or a tensor for each column."""

    def stacked(function):
        return lambda t, y: torch.stack([x + 0 * y[:, 0] for x in function(t, *y.unbind(1))], 1)

    g = stacked(noise if callable(noise) else lambda *_: noise)
    return Plain(stacked(f), g, width=f.__code__.co_argcount - 1, **settings)


def well(extra=lambda t, x, v: 0, noise=(0, 0.8), **settings):
    return by_column(lambda t, x, v: (v, x - x**3 - 0.5 * v + extra(t, x, v)), noise, **settings)


def on_one_path(sde, y0, method, dt, t1=1.0, channels=None, sdeint=torchsde.sdeint, **settings):
    size = len(y0), channels or y0.shape[1]
    bm = tc.GridBrownian(dt=2**-9, size=size, seed=0, dtype=y0.dtype)
    return sdeint(sde, y0, torch.tensor([0, t1], dtype=y0.dtype), bm, method, dt, **settings)[-1]
