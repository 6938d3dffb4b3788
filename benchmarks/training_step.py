"""One forward and backward pass, in each library."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import torch
import torchsde

import torchsde_conformal as tc

from . import diffrax_solvers
from .hand_loops import jax_training_step
from .network import FRICTION, KT, PATHS, WIDTH, model_and_start

SCAN = "baoab in jax.lax.scan"
STEPS = 64
TITLE = f"Training step: MLP of width {WIDTH}, {PATHS} paths, {STEPS} steps, forward and backward"


def network_runner(name: str, dtype: str) -> Callable[[], Any]:
    sde, y0 = model_and_start(name.split()[0], getattr(torch, dtype))
    parameters = [x.detach().numpy() for x in sde.parameters()]
    if name == SCAN:
        return jax_training_step(
            _network_gradient, parameters, y0.numpy(), FRICTION, KT, 1 / STEPS, STEPS
        )
    if name in diffrax_solvers.NAMES:
        return _diffrax_runner(name, parameters, y0.numpy())
    return _torch_runner(name, sde, list(sde.parameters()), y0, 1 / STEPS, STEPS)


def well_runner(name: str, paths: int, steps: int) -> Callable[[], Any]:
    """The well `a q⁴/4 - b q²/2`, in float64."""
    a, b = (torch.tensor(1.0, dtype=torch.float64, requires_grad=True) for _ in "ab")
    y0, h = torch.zeros(paths, 2, dtype=torch.float64), 2**-7
    if name == SCAN:
        parameters = [x.detach().numpy() for x in (a, b)]
        gradient = lambda ab, q: ab[0] * q**3 - ab[1] * q  # noqa: E731
        return jax_training_step(gradient, parameters, y0.numpy(), FRICTION, KT, h, steps)
    sde = tc.LangevinSDE(lambda q: (a * q**4 / 4 - b * q**2 / 2).sum(-1), friction=FRICTION, kT=KT)
    return _torch_runner(name, sde, [a, b], y0, h, steps)


def _torch_runner(
    name: str, sde: Any, parameters: list[Any], y0: torch.Tensor, h: float, steps: int
) -> Callable[[], Any]:
    method, _, compiled = name.partition(" ")
    options = {"compile": True} if compiled else {}

    def run() -> Any:
        ys = torchsde.sdeint(sde, y0, [0.0, h * steps], method=method, dt=h, options=options)
        return torch.autograd.grad(ys[-1].square().mean(), parameters)

    return run


def _network_gradient(parameters: list[Any], q: Any) -> Any:
    first, first_bias, second, second_bias, last = parameters
    inner = jnp.tanh(q @ first.T + first_bias)
    outer = jnp.tanh(inner @ second.T + second_bias)
    return (((last * (1 - outer**2)) @ second) * (1 - inner**2)) @ first + q


def _diffrax_runner(name: str, parameters: list[Any], y0: Any) -> Callable[[], Any]:
    def loss(parameters: list[Any], y0: Any, key: Any) -> Any:
        def gradient(q: Any) -> Any:
            return _network_gradient(parameters, q)

        # UnsafeBrownianPath refuses a backward pass, so draw all the normals at once.
        path = diffrax_solvers.GivenPath(jax.random.normal(key, (STEPS, 3, PATHS, 2), y0.dtype))
        start, keep_all = (y0[:, :2], y0[:, 2:]), diffrax.RecursiveCheckpointAdjoint(STEPS)
        end = diffrax_solvers.solve(
            name, gradient, FRICTION, KT, start, path, 1.0, STEPS, adjoint=keep_all, max_steps=STEPS
        )
        return jnp.mean(jnp.concatenate(end, axis=1) ** 2)

    step, inputs = jax.jit(jax.grad(loss)), jax.device_put((parameters, y0, jax.random.key(0)))
    return lambda: jax.block_until_ready(step(*inputs))
