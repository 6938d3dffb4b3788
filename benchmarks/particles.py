"""One large path against hand-written Numba loops, and the implicit scheme on many atoms."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np
import torch

from .hand_loops import chain_force, numba_baoab, pair_force
from .measure import Effort, Race, print_races
from .torch_solvers import runner
from .workloads import Workload, chain, cluster


def atoms(count: int, *, by_pairs: bool) -> Workload:
    """The sites of a face-centred cubic lattice that are nearest to the origin."""
    sites = np.array([x for x in itertools.product(range(-4, 5), repeat=3) if sum(x) % 2])
    q0 = 0.78 * sites[None, np.argsort((sites**2).sum(1), kind="stable")[:count]]
    first, second = torch.triu_indices(count, count, 1)

    def potential(_: object, q: torch.Tensor) -> torch.Tensor:
        sixth = (q[:, first] - q[:, second]).square().sum(-1) ** -3
        return 4 * (sixth * sixth - sixth).sum(-1)

    work = dataclasses.replace(cluster(1), q0=q0, p0=0 * q0)
    return dataclasses.replace(work, potential=potential) if by_pairs else work


def particles() -> Iterator[Race]:
    def against_numba(title: str, work: Workload, force: object, steps: int, target: float) -> Race:
        h = 2**-8
        ours = runner("baoab compiled", work, steps * h, steps, "float64")
        start = work.q0.flatten(), work.p0.flatten()
        peer = functools.partial(numba_baoab, force, *start, work.friction, work.kT, h, steps)
        return Race(f"baoab against Numba, one path of {title}, {steps} steps", ours, peer, target)

    for (count, steps), by_pairs in itertools.product([(38, 2**15), (147, 2**12)], [True, False]):
        title = f"{count} atoms by {'a list of pairs' if by_pairs else 'the full matrix'}"
        yield against_numba(title, atoms(count, by_pairs=by_pairs), pair_force, steps, 2)
    yield against_numba("a chain of 1024", chain(1024), chain_force, 2**14, 4)
    names = "conformal2 compiled", "conformal4 compiled"
    runs = (runner(name, cluster(64), 1.0, 2**8, "float64") for name in names)
    yield Race("conformal2 against conformal4, 38 atoms in 64 replicas, 256 steps", *runs, 1 / 3)


if __name__ == "__main__":
    print_races("Particles, in float64", particles(), Effort())
