"""torchsde's own methods with `compile`, against torchsde itself and diffrax, in float64."""

from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import torch
import torchsde
from torch import Tensor, nn

import torchsde_conformal  # noqa: F401

from .measure import Effort, Race, print_races, processor

jax.config.update("jax_enable_x64", True)

DT = 2**-10


class Bistable:
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t: Any, y: Any) -> Any:
        return y - y**3

    def g(self, t: Any, y: Any) -> Any:
        return 0.3 * y


class Lorenz:
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t: Tensor, state: Tensor) -> Tensor:
        x, y, z = state.unbind(1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], dim=1)

    def g(self, t: Tensor, state: Tensor) -> Tensor:
        return 0.1 * state


class NeuralSDE(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, width: int = 4, hidden: int = 32) -> None:
        super().__init__()
        self.drift, self.diffusion = (
            nn.Sequential(nn.Linear(width + 1, hidden), nn.Tanh(), nn.Linear(hidden, width))
            for _ in range(2)
        )

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.drift(torch.cat([t.expand(len(y), 1), y], dim=1))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.diffusion(torch.cat([t.expand(len(y), 1), y], dim=1)).sigmoid()


def solving(sde: Any, y0: Tensor, method: str, steps: int, *, compile: bool) -> Callable[[], Any]:
    settings = {"method": method, "dt": DT, "options": {"compile": compile}}
    return lambda: torchsde.sdeint(sde, y0, [0.0, steps * DT], **settings)


def diffrax_euler(paths: int, steps: int) -> Callable[[], Any]:
    """In its fast set-up, as in `diffrax_solvers`, with all paths in one state."""
    sde = Bistable()

    def diffusion(t: Any, y: Any, args: Any) -> Any:
        return lineax.DiagonalLinearOperator(sde.g(t, y))

    @jax.jit
    def end(y0: Any, key: Any) -> Any:
        path = diffrax.UnsafeBrownianPath(y0.shape, key)
        drift = diffrax.ODETerm(lambda t, y, args: sde.f(t, y))
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(diffusion, path))
        settings = {"adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, steps * DT, DT, y0, **settings).ys

    y0, key = jnp.full(paths, 0.5), jax.random.key(0)
    return lambda: end(y0, key).block_until_ready()


def training(paths: int, steps: int, *, compile: bool) -> Callable[[], None]:
    torch.manual_seed(0)
    sde, y0 = NeuralSDE().double(), torch.randn(paths, 4, dtype=torch.float64)
    optimiser, ts = torch.optim.Adam(sde.parameters()), torch.linspace(0, 1, 11, dtype=y0.dtype)

    def step() -> None:
        optimiser.zero_grad()
        settings = {"method": "euler", "dt": 1 / steps, "options": {"compile": compile}}
        torchsde.sdeint(sde, y0, ts, **settings).square().mean().backward()
        optimiser.step()

    return step


def torchsdes_methods() -> Iterator[Race]:
    """A compiled run takes more steps than torchsde's, so that both last long enough to time."""
    for title, sde, width, method, paths, steps, target in (
        ("dy = (y - y³) dt + 0.3 y dW", Bistable(), 1, "euler", 16, 2**20, 1000),
        ("dy = (y - y³) dt + 0.3 y dW", Bistable(), 1, "euler", 5000, 2**14, 20),
        ("the Lorenz system", Lorenz(), 3, "srk", 1024, 2**13, None),
    ):
        y0, few = torch.full((paths, width), 0.5, dtype=torch.float64), 2**9
        ours = solving(sde, y0, method, steps, compile=True)
        peer = solving(sde, y0, method, few, compile=False)
        title = f"{method} on {title} against torchsde, {paths} paths, per step"
        yield Race(title, ours, peer, target, steps=(steps, few))
    y0, steps = torch.full((5000, 1), 0.5, dtype=torch.float64), 2**12
    ours = solving(Bistable(), y0, "euler", steps, compile=True)
    title = f"euler against diffrax's Euler, 5000 paths, {steps} steps"
    yield Race(title, ours, diffrax_euler(5000, steps), 5)
    runs = (training(256, 128, compile=compile) for compile in (True, False))
    yield Race("training a neural SDE by euler against torchsde, 256 paths, 128 steps", *runs, None)


if __name__ == "__main__":
    print(processor())
    print_races("torchsde's methods, compiled", torchsdes_methods(), Effort(is_quick=True))
