"""The model of the training benchmarks: a neural potential in two dimensions."""

import torch
from torch import Tensor, nn

import torchsde_conformal as tc

from .torch_solvers import TORCHSDE, HandWritten

PATHS, WIDTH, FRICTION, KT = 512, 64, 1.0, 0.5


class Potential(nn.Module):
    """A harmonic well plus an MLP with two hidden layers."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(2, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.last = nn.Linear(WIDTH, 1, bias=False)

    def forward(self, q: Tensor) -> Tensor:
        return self.last(self.second(self.first(q).tanh()).tanh())[:, 0] + q.square().sum(-1) / 2


class Gradient(nn.Module):
    """Its gradient written out, for the peers."""

    def __init__(self, potential: Potential) -> None:
        super().__init__()
        self.net = potential

    def forward(self, q: Tensor) -> Tensor:
        inner = self.net.first(q).tanh()
        outer = self.net.second(inner).tanh()
        pulled = (self.net.last.weight * (1 - outer**2)) @ self.net.second.weight
        return (pulled * (1 - inner**2)) @ self.net.first.weight + q


def model_and_start(method: str, dtype: torch.dtype) -> tuple[nn.Module, Tensor]:
    torch.manual_seed(0)
    potential, y0 = Potential().to(dtype), torch.randn(PATHS, 4).to(dtype)
    if method in TORCHSDE:
        return HandWritten(Gradient(potential), FRICTION, KT), y0
    return tc.LangevinSDE(potential, friction=FRICTION, kT=KT), y0
