"""A user's own torchsde class, with only `method=` changed, beside torchsde's methods."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torchsde
from torch import Tensor, nn

from .measure import Race


class DoubleWell:
    """The class of the README."""

    noise_type, sde_type = "diagonal", "ito"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        q, p = y.unbind(1)
        return torch.stack([p, 4 * q * (1 - q**2) - p], dim=1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return y.new_tensor([0.0, 1.0]).expand_as(y)


class LearnedForce(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self) -> None:
        super().__init__()
        layers = nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 4)
        self.net = nn.Sequential(*layers).float()

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        q, p = y.chunk(2, 1)
        return torch.cat([p, self.net(q) - p], 1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        q, p = y.chunk(2, 1)
        return torch.cat([torch.zeros_like(q), torch.full_like(p, 0.3)], 1)


def readme_call(
    method: str, paths: int, steps: int, compile: bool = False, dt: float = 0.1
) -> Callable[[], Any]:
    y0, options = torch.ones(paths, 2, dtype=torch.float32), {"compile": True} if compile else None
    solve = functools.partial(torchsde.sdeint, DoubleWell(), y0, [0, steps * dt], options=options)
    return functools.partial(solve, method=method, dt=dt)


def training_step(method: str, steps: int, compile: bool = False) -> Callable[[], Any]:
    torch.manual_seed(0)
    sde, y0 = LearnedForce(), torch.randn(128, 8, dtype=torch.float32)
    settings = {"method": method, "dt": 1 / 64, "options": {"compile": True} if compile else None}
    return lambda: torchsde.sdeint(sde, y0, [0, steps / 64], **settings).square().mean().backward()


def drop_in() -> Iterator[Race]:
    for method, target in (("conformal4", 2), ("conformal2", 1)):
        for steps in (20, 200):
            title = f"training a network's force, {steps} steps: eager {method} against srk"
            yield Race(title, training_step(method, steps), training_step("srk", steps), target)
    title = "the README's class, 256 paths, 10 steps: eager conformal2 against srk"
    yield Race(title, readme_call("conformal2", 256, 10), readme_call("srk", 256, 10), 2)
    title = "the README's class, 256 paths, 10 steps: compiled conformal4 against eager euler"
    yield Race(title, readme_call("conformal4", 256, 10, True), readme_call("euler", 256, 10), 1)
    title = "training a network's force, 20 steps: compiled conformal4 against eager euler"
    yield Race(title, training_step("conformal4", 20, True), training_step("euler", 20), 1)
    for steps in (1, 10, 100):
        title = f"the README's class, 1000 paths, {steps} steps: eager conformal4 against euler"
        runs = (readme_call(method, 1000, steps) for method in ("conformal4", "euler"))
        yield Race(title, *runs, None)
    for method, dt, steps in (("conformal4", 0.1, 10_000), ("euler", 0.01, 100_000)):
        title = f"the README's class, 1000 paths, {steps} steps: compiled {method} against eager"
        runs = readme_call(method, 1000, steps, True, dt), readme_call(method, 1000, 1000, dt=dt)
        yield Race(f"{title}, a step", *runs, None, (steps, 1000))
