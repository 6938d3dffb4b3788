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


def mueller_brown(paths: int) -> Workload:
    """Müller and Brown's surface, from its deepest minimum."""
    terms = [
        (-200, -1, 0, -10, 1, 0),
        (-100, -1, 0, -10, 0, 0.5),
        (-170, -6.5, 11, -6.5, -0.5, 1.5),
        (15, 0.7, 0.6, 0.7, -1, 1),
    ]

    def bumps(xp: Any, q: Any) -> Any:
        for height, a, b, c, x0, y0 in terms:
            x, y = q[:, 0] - x0, q[:, 1] - y0
            value = height * xp.exp(a * x**2 + b * x * y + c * y**2)
            yield value, lambda: xp.stack([2 * a * x + b * y, b * x + 2 * c * y], axis=1)  # noqa: B023

    return Workload(
        potential=lambda xp, q: sum(value for value, _ in bumps(xp, q)),
        gradient=lambda xp, q: sum(value[:, None] * slope() for value, slope in bumps(xp, q)),
        q0=np.tile([-0.55, 1.44], (paths, 1)),
        p0=np.zeros((paths, 2)),
        friction=10.0,
        kT=15.0,
    )


def small_cluster(replicas: int) -> Workload:
    """13 Lennard-Jones atoms on a cubic lattice, by a list of pairs."""
    first, second = (x.tolist() for x in np.triu_indices(13, 1))
    q0 = np.tile(
        1.12 * np.array(list(itertools.product(range(3), repeat=3)))[:13], (replicas, 1, 1)
    )

    def potential(xp: Any, q: Any) -> Any:
        sixth = ((q[:, first] - q[:, second]) ** 2).sum(-1) ** -3
        return 4 * (sixth * sixth - sixth).sum(-1)

    return Workload(potential, _lennard_jones_gradient, q0, 0 * q0, friction=1.0, kT=0.1)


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

    def potential(xp: Any, q: Any) -> Any:
        sixth = _all_pairs(xp, q)[1] ** 3
        return 2 * (sixth * (sixth - 1)).sum((1, 2))

    p0 = 0.1**0.5 * np.random.default_rng(0).normal(size=q0.shape)
    return Workload(potential, _lennard_jones_gradient, q0, p0, friction=1.0, kT=0.1)


def _all_pairs(xp: Any, q: Any) -> tuple[Any, Any]:
    """The offsets between atoms, and their inverse squares."""
    offsets, same = q[:, :, None] - q[:, None], xp.eye(q.shape[1], dtype=q.dtype)
    return offsets, (1 - same) / ((offsets**2).sum(-1) + same)


def _lennard_jones_gradient(xp: Any, q: Any) -> Any:
    offsets, inverse_square = _all_pairs(xp, q)
    sixth = inverse_square**3
    return ((24 * inverse_square * sixth * (1 - 2 * sixth))[..., None] * offsets).sum(2)
