"""Where order 4 does not pay: equilibrium averages of 13 Lennard-Jones atoms at equal cost."""

import itertools
import math
import warnings

import torch

import torchsde_conformal as tc

from . import torch_solvers
from .measure import print_table
from .workloads import small_cluster

PATHS, KT = 64, 0.1
# conformal4's Hessian-vector product counts as one force.
FORCES = {"baoab": 1, "conformal4": 3}


def main() -> None:
    sde = torch_solvers.model("baoab", small_cluster(PATHS))
    golden = (1 + 5**0.5) / 2
    corner = torch.tensor([[0, a, b * golden] for a, b in itertools.product((-1, 1), repeat=2)])
    icosahedron = 0.569 * torch.cat([torch.zeros(1, 3), *(corner.roll(k, 1) for k in range(3))])
    y0 = sde.pack(q=icosahedron.double().expand(PATHS, -1, -1))

    def average(method: str, dt: float, steps: int = 20_000) -> dict[str, tuple[float, float]]:
        def before_last_kick(q: torch.Tensor, p: torch.Tensor) -> torch.Tensor:
            (gradient,) = torch.autograd.grad(sde.potential(q.requires_grad_()).sum(), q)
            return (p + dt / 2 * gradient).square().mean((1, 2)) / KT

        observables = {
            "energy": lambda q, p: sde.potential(q),
            "temperature": lambda q, p: p.square().mean((1, 2)) / KT,
            "earlier": before_last_kick,
        }
        settings = {"t1": 20 + steps * dt, "dt": dt, "burn_in": 20, "every": 4, "seed": 0}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tc.StabilityWarning)
            found = tc.ergodic_average(
                sde, y0, observables=observables, method=method, compile=True, **settings
            )
        return {name: (found.mean[name], found.stderr[name]) for name in observables}

    exact, uncertainty = average("conformal4", 0.02, 200_000)["energy"]
    rows = []
    for per_force, (method, forces) in itertools.product(
        (0.01, 0.02, 0.03, 0.04, 0.05, 0.06), FORCES.items()
    ):
        found = average(method, per_force * forces, 60_000 // forces)
        (energy, stderr), earlier = found["energy"], f"{found['earlier'][0]:.3f}" * (forces == 1)
        cells = (
            f"{energy - exact:+.3f} ± {math.hypot(stderr, uncertainty):.3f}",
            f"{found['temperature'][0]:.3f}",
            earlier,
        )
        is_stable = found["temperature"][0] < 2
        rows.append((per_force, method, *(cells if is_stable else ("unstable", "", ""))))
    header = [
        "time per force",
        "method",
        "error in the energy",
        "p²/kT",
        "before the last half kick",
    ]
    print_table(f"13 atoms at kT={KT}, whose mean potential energy is {exact:.3f}", header, rows)


if __name__ == "__main__":
    main()
