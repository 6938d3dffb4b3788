"""A cluster of 13 Lennard-Jones atoms, heated until it melts. Each replica has its own kT."""

import argparse
import itertools

import torch
import torchsde
from torch import Tensor

import torchsde_conformal as tc

ATOMS = 13
WALL_RADIUS = 2.0
FIRST, SECOND = torch.triu_indices(ATOMS, ATOMS, offset=1)


def energy(q: Tensor) -> Tensor:
    """`q` is (replicas, atoms, 3). A soft wall keeps atoms from evaporating."""
    sixth = (q[:, FIRST] - q[:, SECOND]).square().sum(-1) ** -3
    outside = ((q - q.mean(1, keepdim=True)).square().sum(-1) - WALL_RADIUS**2).relu()
    return 4 * (sixth * (sixth - 1)).sum(-1) + (outside**4).sum(-1)


def icosahedron() -> Tensor:
    golden = (1 + 5**0.5) / 2
    corners = torch.tensor([[0, a, b * golden] for a, b in itertools.product((-1, 1), repeat=2)])
    shell = torch.cat([corners.roll(shift, dims=1) for shift in range(3)])
    return torch.cat([torch.zeros(1, 3), 1.082 * shell / shell.norm(dim=1, keepdim=True)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run too short to melt")
    duration = 4 if parser.parse_args().quick else 100
    torch.manual_seed(0)

    temperatures, replicas = torch.linspace(0.05, 0.4, 8), 8
    kT = tc.PerSample(temperatures.repeat_interleave(replicas))
    sde = tc.LangevinSDE(energy, friction=1.0, kT=kT, shape=(ATOMS, 3))
    q0 = icosahedron().expand(len(kT.values), ATOMS, 3)
    y0 = sde.pack(q=q0, p=sde.thermal_momenta(q0))

    # The first half of the run lets the cluster settle.
    ts = torch.cat([torch.zeros(1), torch.linspace(duration / 2, duration, duration + 1)])
    ys = torchsde.sdeint(sde, y0, ts, method="conformal4", dt=0.025, options={"progress": True})
    q, p = sde.unpack(ys[1:].unflatten(1, (-1, replicas)))

    print(f"Energy at rest: {energy(q0[:1]).item():.3f}\n    kT  mean p²  mean energy")
    for index, temperature in enumerate(temperatures):
        mean_energy = energy(q[:, index].flatten(0, 1)).mean()
        print(f"{temperature:6.2f} {p[:, index].square().mean():8.3f} {mean_energy:12.2f}")


if __name__ == "__main__":
    main()
