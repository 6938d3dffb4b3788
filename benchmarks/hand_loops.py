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


@numba.njit(fastmath=True, error_model="numpy")
def pair_force(q: np.ndarray, force: np.ndarray) -> None:
    """Of Lennard-Jones atoms, taking each pair once."""
    force[:] = 0
    for i in range(0, len(q), 3):
        fx = fy = fz = 0.0
        for j in range(i + 3, len(q), 3):
            x, y, z = q[i] - q[j], q[i + 1] - q[j + 1], q[i + 2] - q[j + 2]
            inverse = 1 / (x * x + y * y + z * z)
            sixth = inverse * inverse * inverse
            size = 24 * inverse * sixth * (2 * sixth - 1)
            fx, fy, fz = fx + size * x, fy + size * y, fz + size * z
            force[j] -= size * x
            force[j + 1] -= size * y
            force[j + 2] -= size * z
        force[i] += fx
        force[i + 1] += fy
        force[i + 2] += fz


@numba.njit(fastmath=True)
def chain_force(q: np.ndarray, force: np.ndarray) -> None:
    before = 0.0
    for i in range(len(q) - 1):
        stretch = q[i + 1] - q[i]
        tension = stretch + stretch**3
        force[i], before = tension - before, tension
    force[-1] = -before


@numba.njit(fastmath=True)
def numba_baoab(
    fill: Any, q0: np.ndarray, p0: np.ndarray, friction: float, kT: float, h: float, steps: int
) -> np.ndarray:
    """One path. `fill(q, force)` writes the force."""
    q, p, force, decay = q0.copy(), p0.copy(), np.empty_like(q0), math.exp(-friction * h)
    spread = math.sqrt(kT * (1 - decay**2))
    fill(q, force)
    for _ in range(steps):
        for i in range(len(q)):
            before = p[i] + h / 2 * force[i]
            p[i] = decay * before + spread * np.random.standard_normal()
            q[i] += h / 2 * (before + p[i])
        fill(q, force)
        for i in range(len(q)):
            p[i] += h / 2 * force[i]
    return q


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
