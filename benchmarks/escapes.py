"""Escapes from the double well: `first_passage` against loops that stop each path.

Each solver takes the same step from the bottom of one well until it passes that of the other.
"""

import argparse
import math
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
import torch

import torchsde_conformal as tc

from .measure import figure, interleaved, print_table, processor, seconds_of, with_spread

jax.config.update("jax_enable_x64", True)

PATHS, FRICTION, KT, DT, T1 = 16_384, 1.0, 0.25, 0.05, 1e5


def ours() -> Callable[[], np.ndarray]:
    sde = tc.LangevinSDE(lambda q: ((1 - q**2) ** 2).sum(-1), friction=FRICTION, kT=KT)
    y0 = sde.pack(q=-torch.ones(PATHS, 1, dtype=torch.float64))
    settings: dict[str, Any] = {"t1": T1, "dt": DT, "method": "baoab", "compile": True}
    settings["until"] = lambda q, p: q[:, 0] > 1
    return lambda: tc.first_passage(sde, y0, **settings).times.numpy()


@numba.njit(parallel=True, fastmath=True)
def numba_loop(paths: int, h: float) -> np.ndarray:
    """BAOAB, which looks only at the ends of its steps."""
    decay = math.exp(-FRICTION * h)
    spread, times = math.sqrt(KT * (1 - decay**2)), np.empty(paths)
    for path in numba.prange(paths):
        q, p, force, steps = -1.0, 0.0, 0.0, 0
        while q <= 1 and steps * h < T1:
            p += h / 2 * force
            q += h / 2 * p
            p = decay * p + spread * np.random.standard_normal()
            q += h / 2 * p
            force = 4 * q * (1 - q * q)
            p += h / 2 * force
            steps += 1
        times[path] = steps * h
    return times


def diffrax_events(paths: int) -> Callable[[], np.ndarray]:
    """ALIGN, its method of one force a step, with an event under `vmap`. No root is sought."""

    def escape(key: Any) -> Any:
        # diffrax ties the noise to its mass parameter u, so with unit mass u = kT and f = F / kT.
        gamma, u, y0 = jnp.asarray(FRICTION), jnp.asarray(KT), (jnp.asarray(-1.0), jnp.asarray(0.0))
        path = diffrax.UnsafeBrownianPath((), key, diffrax.SpaceTimeLevyArea)
        terms = diffrax.MultiTerm(
            diffrax.UnderdampedLangevinDriftTerm(gamma, u, lambda q, _: 4 * q * (q * q - 1) / KT),
            diffrax.UnderdampedLangevinDiffusionTerm(gamma, u, path),
        )
        event = diffrax.Event(lambda t, y, args, **_: y[0] > 1)
        settings = {"event": event, "max_steps": None, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.ALIGN(), 0.0, T1, DT, y0, **settings).ts[0]

    keys = jax.random.split(jax.random.key(0), paths)
    compiled = jax.jit(jax.vmap(escape)).lower(keys).compile()
    return lambda: np.asarray(compiled(keys))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--diffrax-paths", type=int, default=1024, help="0 leaves diffrax out")
    paths = parser.parse_args().diffrax_paths
    numba.set_num_threads(min(torch.get_num_threads(), numba.get_num_threads()))

    times: dict[str, np.ndarray] = {}

    def keeping(name: str, run: Callable[[], np.ndarray]) -> Callable[[], None]:
        return lambda: times.update({name: run()})

    runs = {"first_passage": ours(), "Numba": lambda: numba_loop(PATHS, DT)}
    seconds = interleaved({name: keeping(name, run) for name, run in runs.items()}, rounds=7)
    if paths:  # once and on fewer paths, since all would take minutes
        seconds["diffrax"] = np.array([seconds_of(keeping("diffrax", diffrax_events(paths)))])
    rows = [
        [
            name,
            len(times[name]),
            with_spread(taken),
            with_spread(taken / seconds["first_passage"] * PATHS / len(times[name])),
            f"{figure(times[name].mean())} ± {times[name].std() / len(times[name]) ** 0.5:.1f}",
        ]
        for name, taken in seconds.items()
    ]
    header = ["Solver", "Paths", "Seconds", "Time a path over ours", "Mean escape time"]
    print_table(f"Escapes at kT={KT}, dt={DT}, in float64, on {processor()}", header, rows)


if __name__ == "__main__":
    main()
