"""Learn a neural potential and the friction from noisy double-well trajectories.

The data are snapshots of (q, p), taken every DT. From each snapshot the model simulates one step
several times, and the loss compares those forecasts with the next snapshot. A solver's error at
that step goes straight into what is learned, which shows in Euler's friction.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torchsde
from torch import Tensor, nn
from torch.nn.utils import parametrize
from tqdm import trange

import torchsde_conformal as tc

FRICTION, KT, DT = 1.0, 0.5, 0.2
BATCH = 512


def double_well(q: Tensor) -> Tensor:
    return ((1 - q**2) ** 2 - q / 2).sum(-1)


def observe(paths: int = 2000, snapshots: int = 50) -> tuple[Tensor, Tensor]:
    """Pairs of consecutive snapshots, from a simulation with much finer steps."""
    truth = tc.LangevinSDE(double_well, friction=FRICTION, kT=KT)
    q0 = 3.2 * torch.rand(paths, 1) - 1.6
    y0, ts = truth.pack(q=q0, p=truth.thermal_momenta(q0)), DT * torch.arange(snapshots + 1)
    ys = torchsde.sdeint(truth, y0, ts, method="conformal4", dt=DT / 8)
    return ys[:-1].flatten(0, 1), ys[1:].flatten(0, 1)


def learn(method: str, before: Tensor, after: Tensor, iterations: int) -> tc.LangevinSDE:
    network = nn.Sequential(
        nn.Linear(1, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 1, bias=False)
    )
    sde = tc.LangevinSDE(network, friction=nn.Parameter(torch.tensor(2.5)), kT=KT)
    parametrize.register_parametrization(sde, "friction", nn.Softplus())
    optimiser = torch.optim.Adam(sde.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.05, total_steps=iterations)

    for _ in (progress := trange(iterations, desc=method)):
        chosen = torch.randint(len(before), (BATCH,))
        forecasts = torchsde.sdeint(
            sde, before[chosen].repeat(2, 1), [0.0, DT], method=method, dt=DT
        )
        first, second = forecasts[-1].unflatten(0, (2, BATCH)) - after[chosen]
        # With two independent forecasts this is the squared error of the mean forecast. Squaring
        # one of them would add its variance, and reward a model for having less noise.
        loss = (first * second).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        progress.set_postfix(friction=f"{sde.friction.item():.3f}", refresh=False)
    return sde


@torch.no_grad()
def plot(models: dict[str, tc.LangevinSDE], path: Path) -> None:
    q = torch.linspace(-1.5, 1.6, 200)[:, None]
    truth = double_well(q)
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    ax.plot(q, truth, color="0.75", linewidth=6, label=f"true, friction {FRICTION:.3f}")
    for method, sde in models.items():
        learned = sde.potential(q)[:, 0]
        # A potential is defined up to a constant.
        ax.plot(
            q, learned + (truth - learned).median(), label=f"{method}, friction {sde.friction:.3f}"
        )
    ax.set(xlabel="q", ylabel="potential", title=f"Learned from snapshots {DT} apart")
    ax.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="fewer iterations")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    torch.manual_seed(0)

    data, iterations = observe(), 300 if arguments.quick else 2000
    models = {method: learn(method, *data, iterations) for method in ("conformal4", "euler")}
    for method, sde in models.items():
        print(f"{method}: friction {sde.friction:.3f}, true {FRICTION}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    plot(models, arguments.output / "learned_potential.png")
    print(f"Saved {arguments.output / 'learned_potential.png'}")


if __name__ == "__main__":
    main()
