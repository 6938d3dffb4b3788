"""Plain torchsde models of first order."""

import torch

PATHS = 3


class Model(torch.nn.Module):
    def __init__(self, noise_type="diagonal", sde_type="ito"):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.channels = {"diagonal": 2, "scalar": 1}.get(noise_type, 3)
        self.rate = torch.nn.Parameter(torch.tensor([0.7, 1.1]))
        self.scale = torch.nn.Parameter(torch.linspace(0.2, 0.7, 2 * self.channels).view(2, -1))

    def f(self, t, y):
        return t - self.rate * y * y.flip(1)

    def g(self, t, y):
        if self.noise_type == "diagonal":
            return self.scale[0] * (1 + t + y * y)
        if self.noise_type == "additive":
            return (self.scale * (1 + t)).expand(len(y), -1, -1)
        return self.scale * (1 + t + y * y)[:, :, None]

    def h(self, t, y):
        return -y


class Functions:
    def __init__(self, f, g=lambda t, y: 0.3 * y, noise_type="diagonal", sde_type="ito"):
        self.f, self.g, self.noise_type, self.sde_type = f, g, noise_type, sde_type


def start(dtype=None):
    return torch.linspace(0.2, 0.9, 2 * PATHS, dtype=dtype).view(PATHS, 2)
