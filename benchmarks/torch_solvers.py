"""Our methods and torchsde's, set up as a user would for speed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

import torchsde_conformal as tc

from .workloads import Workload

TORCHSDE = ("euler", "srk")


class HandWritten(torchsde.SDEIto):
    """The equation with unit mass, as one would write it without this package."""

    def __init__(self, gradient: Callable[[Tensor], Tensor], friction: Any, kT: float) -> None:
        super().__init__("additive")
        self.gradient, self.friction, self.kT = gradient, friction, kT

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        q, p = y.chunk(2, dim=1)
        return torch.cat([p, -self.gradient(q) - self.friction * p], dim=1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        # torchsde reads only the shape of this; the steps use g_prod.
        return y[:, :, None].expand(-1, -1, y.shape[1] // 2)

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return torch.cat([torch.zeros_like(v), (2 * self.friction * self.kT) ** 0.5 * v], dim=1)


def model(name: str, work: Workload, *, noisy: bool = True) -> torch.nn.Module:
    shape, kT = work.q0.shape[1:], work.kT * noisy
    if name in TORCHSDE:
        return HandWritten(
            lambda q: work.gradient(torch, q.reshape(-1, *shape)).flatten(1), work.friction, kT
        )
    return tc.LangevinSDE(
        lambda q: work.potential(torch, q), friction=work.friction, kT=kT, shape=shape
    )


def runner(
    name: str, work: Workload, t1: float, steps: int, dtype: str, *, noisy: bool = True
) -> Callable[[], np.ndarray]:
    """`name` is a method, perhaps followed by " compiled". A run returns the last positions."""
    method, _, compiled = name.partition(" ")
    sde, options = model(method, work, noisy=noisy), {"compile": True} if compiled else {}
    y0 = torch.cat(
        [torch.from_numpy(x.astype(dtype)).flatten(1) for x in (work.q0, work.p0)], dim=1
    )
    # The margin spares torchsde's own loop a sliver of a step at the end.
    dt = t1 / steps * (1 + 1e-6)

    def run() -> np.ndarray:
        ys = torchsde.sdeint(sde, y0, [0.0, t1], method=method, dt=dt, options=options)
        return ys[-1].chunk(2, dim=1)[0].reshape(work.q0.shape).numpy()

    return run
