"""Fit a potential to measured equilibrium moments.

The data are the means of q, q², q³ and q⁴ in a tilted double well. The model is a polynomial that
starts as a single well. Its paths run on without gradients from one update to the next, and
`equilibrium_mean` differentiates their averages by reweighting.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torchsde
from torch import Tensor, nn
from tqdm import trange

import torchsde_conformal as tc

KT = 0.5
POWERS = torch.arange(1, 5)


def double_well(q: Tensor) -> Tensor:
    return ((1 - q**2) ** 2 - q / 2).sum(-1)


def powers(q: Tensor, p: Tensor | None = None) -> Tensor:
    return q.expand(-1, len(POWERS)).cumprod(-1)


class Quartic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.coefficients = nn.Parameter(torch.tensor([0.0, 1.0, 0.0, 0.5]))

    def forward(self, q: Tensor) -> Tensor:
        a, b, c, d = self.coefficients
        return q * (a + q * (b + q * (c + q * d)))


def measure() -> Tensor:
    """The moments of the true density, by quadrature."""
    q = torch.linspace(-3, 3, 601)[:, None]
    return (-double_well(q) / KT).softmax(0) @ powers(q)


def fit(moments: Tensor, iterations: int, paths: int) -> tuple[tc.LangevinSDE, Tensor]:
    sde = tc.LangevinSDE(Quartic(), friction=1.0, kT=KT)
    optimiser = torch.optim.Adam(sde.parameters(), lr=0.1, betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    ys = torch.zeros(1, paths, 2)
    for _ in (progress := trange(iterations)):
        with torch.no_grad():
            ts, options = [0.0, 10.0, 12.0, 14.0, 16.0], {"compile": True}
            ys = torchsde.sdeint(sde, ys[-1], ts, method="baoab", dt=0.05, options=options)[1:]
        error = tc.equilibrium_mean(sde, ys, powers) - moments
        # The moments are strongly correlated, so this is generalised least squares.
        covariance = powers(ys[..., :1].flatten(0, 1)).T.cov()
        loss = error @ torch.linalg.solve(covariance, error)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        progress.set_postfix(loss=f"{loss.item():.1e}", refresh=False)
    return sde, ys


@torch.no_grad()
def plot(potential: Quartic, path: Path) -> None:
    q = torch.linspace(-1.6, 1.7, 200)[:, None]
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    # A potential is defined up to a constant, so all three are drawn through the origin.
    ax.plot(q, double_well(q) - 1, color="0.75", linewidth=6, label="true")
    ax.plot(q, Quartic()(q), ":", color="0.4", label="start")
    ax.plot(q, potential(q), label="fitted")
    ax.set(xlabel="q", ylabel="potential", ylim=(-2, 2.5), title="Fitted to equilibrium moments")
    ax.legend(loc="lower left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="fewer iterations and paths")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)

    moments = measure()
    sde, ys = fit(moments, *((150, 1024) if arguments.quick else (600, 4096)))
    rows = {
        "given moments": moments,
        "fitted moments": tc.equilibrium_mean(sde, ys, powers),
        "true coefficients": torch.tensor([-0.5, -2.0, 0.0, 1.0]),
        "fitted coefficients": sde.potential.coefficients,
    }
    for name, values in rows.items():
        print(f"{name:20}", *(f"{x:7.3f}" for x in values.tolist()))
    arguments.output.mkdir(parents=True, exist_ok=True)
    plot(sde.potential, arguments.output / "equilibrium_fit.png")
    print(f"Saved {arguments.output / 'equilibrium_fit.png'}")


if __name__ == "__main__":
    main()
