"""Learn how to move a harmonic trap with the least mean work, and check Jarzynski's equality.

The trap's centre goes from 0 to DISTANCE in the time T. The mean work is the heat `v ∫u'² dt` of
the mean position `u`, plus the energy that is left at the end. So the best `u` has a constant
speed, and the best centre is a straight line with a jump at each end. With inertia it also has a
sharp kick at each end, which starts and stops the particle.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torchsde
from torch import Tensor, nn

import torchsde_conformal as tc

FRICTION, KT, DISTANCE, T = 1.0, 0.5, 1.5, 2.0  # the mass and the stiffness are 1
KICK_WIDTH, DT = 0.02, 0.005
SPEED = DISTANCE / (2 * FRICTION + T)
LEAST_WORK = FRICTION * DISTANCE * SPEED


class Protocol(nn.Module):
    """A polynomial and two brief kicks. It starts as the obvious choice, a steady pull."""

    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.tensor([DISTANCE / 2, DISTANCE / 2, 0, 0, 0, 0, 0]))

    def forward(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and its speed."""
        s, first, last = 2 * t / T - 1, (-t / KICK_WIDTH).exp(), ((t - T) / KICK_WIDTH).exp()
        shapes = [s**k for k in range(5)] + [first / KICK_WIDTH, last / KICK_WIDTH]
        slopes = [2 * k / T * s ** max(k - 1, 0) for k in range(5)]
        slopes += [-first / KICK_WIDTH**2, last / KICK_WIDTH**2]
        return torch.stack(shapes, -1) @ self.weights, torch.stack(slopes, -1) @ self.weights


def work(protocol: Protocol, start: Tensor, bm: torchsde.BaseBrownian | None = None) -> Tensor:
    """Of each path, from the states `start` in the trap at zero."""

    # The work is ∫ (centre - q) d(centre). Its first half is exactly DISTANCE²/2, and the optimiser
    # would exploit any error in summing that numerically.
    def pulling(t: Tensor, q: Tensor, p: Tensor) -> Tensor:
        return q[:, 0] * protocol(t)[1]

    sde = tc.LangevinSDE(
        lambda t, q: (q[:, 0] - protocol(t)[0]) ** 2 / 2,
        time_dependent=True,
        friction=FRICTION,
        kT=KT,
        integrals={"pulling": pulling},
    )
    y0 = sde.pack(q=start[:, :1], p=start[:, 1:])
    end = torchsde.sdeint(sde, y0, [0, T], bm, "conformal4", DT, options={"compile": True})[-1]
    first, last = protocol(torch.tensor([0, T]))[0]
    jumps = y0[:, 0] * first + end[:, 0] * (DISTANCE - last)
    return DISTANCE**2 / 2 - sde.unpack_integrals(end)["pulling"] - jumps


def learn(protocol: Protocol, paths: int = 256) -> None:
    # Fixed, evenly spread paths make the loss a smooth function, which L-BFGS needs.
    start = math.sqrt(KT) * torch.randn(paths // 2, 2)
    start, bm = torch.cat([start, -start]), tc.SobolBrownian(dt=DT / 2, t1=T, size=(paths, 1))
    optimiser = torch.optim.LBFGS(
        protocol.parameters(), max_iter=100, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimiser.zero_grad()
        (mean := work(protocol, start, bm).mean()).backward()
        return mean.detach()

    optimiser.step(loss)


def plot(protocol: Protocol, path: Path) -> None:
    t = torch.linspace(0, T, 2000)
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    best = [0, SPEED * FRICTION, SPEED * (FRICTION + T), DISTANCE]
    ax.plot([0, 0, T, T], best, color="0.75", linewidth=6, label="optimum, without its two kicks")
    ax.plot([0, T], [0, DISTANCE], ":", color="0.4", label="steady pull")
    ax.plot(t, protocol(t)[0], label="learned")
    ax.set(xlabel="time", ylabel="centre of the trap", ylim=(-0.5, 2.2))
    ax.set_title("The protocol of least mean work")
    ax.legend(loc="upper center")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--output", type=Path, default=Path("results"))
    output = parser.parse_args().output
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)

    learn(learned := Protocol())
    print(f"least possible: work {LEAST_WORK:.4f}")
    with torch.no_grad():
        for name, protocol in (("steady pull", Protocol()), ("learned", learned)):
            works = work(protocol, math.sqrt(KT) * torch.randn(100_000, 2))
            # Moving a trap leaves its free energy alone, so Jarzynski's mean must be 1.
            cells = (
                f"{x.mean():.4f} ± {x.std() / len(x) ** 0.5:.4f}"
                for x in (works, (-works / KT).exp())
            )
            print("{}: work {}, mean of exp(-work/kT) {}".format(name, *cells))
        output.mkdir(parents=True, exist_ok=True)
        plot(learned, output / "optimal_protocol.png")
    print(f"Saved {output / 'optimal_protocol.png'}")


if __name__ == "__main__":
    main()
