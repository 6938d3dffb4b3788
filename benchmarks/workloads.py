"""The models. Each formula takes the array module, so torch and JAX run the same one."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Formula = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Workload:
    """We get only the potential. The peers get its gradient written out by hand."""

    potential: Formula
    gradient: Formula
    q0: np.ndarray
    p0: np.ndarray
    friction: float
    kT: float


def double_well(paths: int) -> Workload:
    start = np.full((paths, 1), -2.0)
    return Workload(
        potential=lambda xp, q: ((1 - q**2) ** 2 - q / 2).sum(-1),
        gradient=lambda xp, q: 4 * q * (q * q - 1) - 0.5,
        q0=start,
        p0=start,
        friction=4.0,
        kT=0.5,
    )


def chain(sites: int) -> Workload:
    """Neighbours joined by anharmonic springs, with free ends."""

    def potential(xp: Any, q: Any) -> Any:
        stretch = q[:, 1:] - q[:, :-1]
        return (stretch**2 / 2 + stretch**4 / 4).sum(-1)

    def gradient(xp: Any, q: Any) -> Any:
        stretch, zero = q[:, 1:] - q[:, :-1], xp.zeros_like(q[:, :1])
        tension = stretch + stretch**3
        return xp.concatenate([zero, tension], axis=1) - xp.concatenate([tension, zero], axis=1)

    q0, p0 = np.random.default_rng(0).normal(size=(2, 1, sites))
    return Workload(potential, gradient, q0 / 2, p0, friction=1.0, kT=1.0)


def cluster(replicas: int) -> Workload:
    """38 Lennard-Jones atoms, starting from their ground state: a truncated octahedron."""
    sites = np.array([s for s in itertools.product(range(-2, 3), repeat=3) if sum(s) % 2])
    q0 = np.broadcast_to(0.78 * sites[(sites**2).sum(1) <= 5], (replicas, 38, 3))

    def pairs(xp: Any, q: Any) -> tuple[Any, Any]:
        offsets = q[:, :, None] - q[:, None]
        same = xp.eye(38, dtype=q.dtype)
        return offsets, (1 - same) / ((offsets**2).sum(-1) + same)

    def potential(xp: Any, q: Any) -> Any:
        sixth = pairs(xp, q)[1] ** 3
        return 2 * (sixth * (sixth - 1)).sum((1, 2))

    def gradient(xp: Any, q: Any) -> Any:
        offsets, inverse_square = pairs(xp, q)
        sixth = inverse_square**3
        return ((24 * inverse_square * sixth * (1 - 2 * sixth))[..., None] * offsets).sum(2)

    p0 = 0.1**0.5 * np.random.default_rng(0).normal(size=q0.shape)
    return Workload(potential, gradient, q0, p0, friction=1.0, kT=0.1)
