"""diffrax's Langevin solvers in their fast set-up: jitted, UnsafeBrownianPath, ForwardMode."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .workloads import Workload

jax.config.update("jax_enable_x64", True)

NAMES = ("ALIGN", "ShOULD", "QUICSORT")


class GivenPath(diffrax.AbstractBrownianPath):
    """Made of chosen standard normals, `(steps, 3, ...)` for W, H and K over a unit time."""

    normals: Any
    levy_area = diffrax.SpaceTimeTimeLevyArea
    t0, t1 = -np.inf, np.inf

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        dt = jnp.asarray(t1 - t0)
        steps = len(self.normals)
        normals = self.normals[jnp.minimum(jnp.round(t0 * steps).astype(int), steps - 1)]
        W, H, K = (z * jnp.sqrt(dt / n) for z, n in zip(normals, (1, 12, 720), strict=True))
        return diffrax.SpaceTimeTimeLevyArea(dt=dt, W=W, H=H, K=K) if use_levy else W


def _random_path(name: str, like: Any, key: Any) -> diffrax.AbstractBrownianPath:
    area = diffrax.SpaceTimeLevyArea if name == "ALIGN" else diffrax.SpaceTimeTimeLevyArea
    return diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct(like.shape, like.dtype), key, area)


def solve(
    name: str,
    gradient: Callable[[Any], Any],
    friction: float,
    kT: float,
    y0: tuple[Any, Any],
    path: diffrax.AbstractBrownianPath,
    t1: Any,
    steps: Any,
    **settings: Any,
) -> tuple[Any, Any]:
    # diffrax ties the noise to its mass parameter u, so with unit mass u = kT and f = F / kT.
    gamma, u = (jnp.asarray(x, y0[0].dtype) for x in (friction, kT))
    terms = diffrax.MultiTerm(
        diffrax.UnderdampedLangevinDriftTerm(gamma, u, lambda q, args: gradient(q) / kT),
        diffrax.UnderdampedLangevinDiffusionTerm(gamma, u, path),
    )
    t0, t1, dt = (jnp.asarray(x, y0[0].dtype) for x in (0, t1, t1 / steps))
    settings = {"adjoint": diffrax.ForwardMode(), "max_steps": None} | settings
    q, p = diffrax.diffeqsolve(terms, getattr(diffrax, name)(), t0, t1, dt, y0, **settings).ys
    return q[-1], p[-1]


def runner(
    name: str, work: Workload, t1: float, steps: int, dtype: str, *, noisy: bool = True
) -> Callable[[], np.ndarray]:
    @jax.jit
    def end(y0: tuple[Any, Any], key: Any) -> Any:
        silence = GivenPath(jnp.zeros((1, 3, *y0[0].shape), dtype))
        path = _random_path(name, y0[0], key) if noisy else silence
        return solve(name, _gradient(work), work.friction, work.kT, y0, path, t1, steps)

    y0, key = (jnp.asarray(work.q0, dtype), jnp.asarray(work.p0, dtype)), jax.random.key(0)
    return lambda: np.asarray(end(y0, key)[0])


def one_step(name: str, work: Workload) -> Callable[[np.ndarray, np.ndarray, float], np.ndarray]:
    """`(states, normals, h) -> states` for one coordinate, with the noise given."""

    @jax.jit
    def step(y: Any, normals: Any, h: Any) -> Any:
        y0, path = (y[:, 0], y[:, 1]), GivenPath(normals.T[None])
        return jnp.stack(solve(name, _gradient(work), work.friction, work.kT, y0, path, h, 1), 1)

    return lambda *args: np.asarray(step(*args))


def _gradient(work: Workload) -> Callable[[Any], Any]:
    return lambda q: work.gradient(jnp, q)
