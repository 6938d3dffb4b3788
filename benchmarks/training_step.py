"""One forward and backward pass through a neural potential, in each library."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import torch
import torchsde

from . import diffrax_solvers
from .network import FRICTION, KT, PATHS, WIDTH, model_and_start

STEPS = 64
TITLE = f"Training step: MLP of width {WIDTH}, {PATHS} paths, {STEPS} steps, forward and backward"


def runner(name: str, dtype: str) -> Callable[[], Any]:
    method, _, compiled = name.partition(" ")
    sde, y0 = model_and_start(method, getattr(torch, dtype))
    if name in diffrax_solvers.NAMES:
        return _diffrax_runner(name, [x.detach().numpy() for x in sde.parameters()], y0.numpy())
    options = {"compile": True} if compiled else {}

    def run() -> Any:
        ys = torchsde.sdeint(sde, y0, [0.0, 1.0], method=method, dt=1 / STEPS, options=options)
        return torch.autograd.grad(ys[-1].square().mean(), list(sde.parameters()))

    return run


def _diffrax_runner(name: str, parameters: list[Any], y0: Any) -> Callable[[], Any]:
    def loss(parameters: list[Any], y0: Any, key: Any) -> Any:
        first, first_bias, second, second_bias, last = parameters

        def gradient(q: Any) -> Any:
            inner = jnp.tanh(q @ first.T + first_bias)
            outer = jnp.tanh(inner @ second.T + second_bias)
            return (((last * (1 - outer**2)) @ second) * (1 - inner**2)) @ first + q

        # UnsafeBrownianPath refuses a backward pass, so draw all the normals at once.
        path = diffrax_solvers.GivenPath(jax.random.normal(key, (STEPS, 3, PATHS, 2), y0.dtype))
        start, keep_all = (y0[:, :2], y0[:, 2:]), diffrax.RecursiveCheckpointAdjoint(STEPS)
        end = diffrax_solvers.solve(
            name, gradient, FRICTION, KT, start, path, 1.0, STEPS, adjoint=keep_all, max_steps=STEPS
        )
        return jnp.mean(jnp.concatenate(end, axis=1) ** 2)

    step, inputs = jax.jit(jax.grad(loss)), jax.device_put((parameters, y0, jax.random.key(0)))
    return lambda: jax.block_until_ready(step(*inputs))
