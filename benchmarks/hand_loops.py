"""BAOAB as one would write it by hand for speed, with the force written out."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np

jax.config.update("jax_enable_x64", True)


@numba.njit(parallel=True, fastmath=True)
def numba_double_well(paths: int, steps: int, h: float) -> np.ndarray:
    decay = math.exp(-4 * h)
    spread, ends = math.sqrt(0.5 * (1 - decay**2)), np.empty(paths)
    for path in numba.prange(paths):
        q, p = -2.0, -2.0
        force = 0.5 - 4 * q * (q * q - 1)
        for _ in range(steps):
            p += h / 2 * force
            q += h / 2 * p
            p = decay * p + spread * np.random.standard_normal()
            q += h / 2 * p
            force = 0.5 - 4 * q * (q * q - 1)
            p += h / 2 * force
        ends[path] = q
    return ends


def jax_training_step(
    gradient: Callable[[Any, Any], Any],
    parameters: list[np.ndarray],
    y0: np.ndarray,
    friction: float,
    kT: float,
    h: float,
    steps: int,
) -> Callable[[], Any]:
    """The gradient of the mean square of the last state. `gradient` takes the parameters and q."""
    decay = math.exp(-friction * h)
    spread = math.sqrt(kT * (1 - decay**2))

    def loss(parameters: list[Any], y0: Any, key: Any) -> Any:
        def step(state: Any, normals: Any) -> Any:
            q, p, f = state
            before = p - h / 2 * f
            after = decay * before + spread * normals
            q = q + h / 2 * (before + after)
            f = gradient(parameters, q)
            return (q, after - h / 2 * f, f), None

        q, p = jnp.split(y0, 2, axis=1)
        normals = jax.random.normal(key, (steps, *q.shape), y0.dtype)
        (q, p, _), _ = jax.lax.scan(step, (q, p, gradient(parameters, q)), normals)
        return jnp.mean(jnp.concatenate([q, p], axis=1) ** 2)

    step, inputs = jax.jit(jax.grad(loss)), jax.device_put((parameters, y0, jax.random.key(0)))
    return lambda: jax.block_until_ready(step(*inputs))
