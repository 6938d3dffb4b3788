"""Train a feedback force that steers paths over the barrier of a double well.

The loss is a penalty for ending away from the right well, plus `logqp`: the divergence of the
steered paths from the free ones. So the force pushes no more than it must.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torchsde
from torch import Tensor, nn
from tqdm import trange

import torchsde_conformal as tc

T, DT, PATHS = 3.0, 0.05, 256
TS = torch.linspace(0, T, 61)


def double_well(q: Tensor) -> Tensor:
    return ((1 - q**2) ** 2).sum(-1)


class Policy(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 1))

    def forward(self, t: Tensor, q: Tensor, p: Tensor) -> Tensor:
        return self.network(torch.cat([q, p, (t / T).expand_as(q)], dim=1))


def simulate(sde: tc.LangevinSDE, paths: int) -> tuple[Tensor, Tensor]:
    """The positions at all times, and each path's cost."""
    y0, options = sde.pack(q=-torch.ones(paths, 1)), {"compile": True}
    ys, costs = torchsde.sdeint(sde, y0, TS, method="baoab", dt=DT, logqp=True, options=options)
    return ys[..., 0], costs.sum(0)


def train(sde: tc.LangevinSDE, iterations: int) -> None:
    optimiser = torch.optim.Adam(sde.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.05, total_steps=iterations)
    for _ in (progress := trange(iterations)):
        q, cost = simulate(sde, PATHS)
        loss = (10 * (q[-1] - 1) ** 2 + cost).mean()
        optimiser.zero_grad()
        loss.backward()
        # A path that balances on the barrier has a huge gradient.
        nn.utils.clip_grad_norm_(sde.parameters(), 5.0)
        optimiser.step()
        schedule.step()
        progress.set_postfix(loss=f"{loss.item():.2f}", refresh=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="fewer iterations")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    torch.manual_seed(0)

    free = tc.LangevinSDE(double_well, friction=1.0, kT=0.2)
    steered = tc.LangevinSDE(double_well, friction=1.0, kT=0.2, extra_force=Policy())
    train(steered, 60 if arguments.quick else 400)

    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for name, sde, colour in (("free", free, "0.6"), ("steered", steered, "C0")):
        with torch.no_grad():
            q, cost = simulate(sde, 20_000)
        print(f"{name}: {(q[-1] > 0).float().mean():.1%} cross, at a cost of {cost.mean():.2f}")
        ax.plot(TS, q[:, :40].numpy(), color=colour, linewidth=0.6)[0].set_label(name)
    ax.set(xlabel="time", ylabel="q", title="From the left well to the right one")
    ax.legend()
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "steered_paths.png", dpi=110)
    print(f"Saved {arguments.output / 'steered_paths.png'}")


if __name__ == "__main__":
    main()
