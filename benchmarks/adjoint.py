"""Time, peak memory and gradient error of backpropagation and of the adjoints."""

import argparse
import time

import numpy as np
import torch
import torchsde

import torchsde_conformal as tc

from .measure import in_new_process, peak_megabytes, print_table
from .network import PATHS, model_and_start

DT = 2**-7


def measure(method: str, solver: str, steps: int) -> tuple[float, float, np.ndarray]:
    sde, y0 = model_and_start(method, torch.float32)
    bm = tc.GridBrownian(dt=DT / (2 if method == "conformal4" else 1), size=(PATHS, 2), seed=0)

    def gradient(steps: int) -> np.ndarray:
        ys = getattr(torchsde, solver)(sde, y0, [0.0, steps * DT], bm, method, dt=DT)
        gradients = torch.autograd.grad(ys[-1].square().mean(), list(sde.parameters()))
        return torch.cat([x.flatten() for x in gradients]).numpy()

    gradient(1)
    before, start = peak_megabytes(), time.perf_counter()
    result = gradient(steps)
    return time.perf_counter() - start, peak_megabytes() - before, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--limit", type=float, default=16, help="GB that backpropagation may use")
    arguments = parser.parse_args()
    rows, per_step = [], {}
    for steps in sorted(arguments.steps):
        for method in ("euler", "baoab", "conformal4"):
            expected, exact = per_step.get(method, 0) * steps / 1e3, None
            if expected > arguments.limit:
                rows.append((steps, method, "sdeint", "not run", f"needs {expected:.0f} GB", ""))
            else:
                seconds, memory, exact = in_new_process(measure, method, "sdeint", steps)
                rows.append((steps, method, "sdeint", seconds, memory, ""))
                per_step[method] = memory / steps
            seconds, memory, found = in_new_process(measure, method, "sdeint_adjoint", steps)
            error = (
                ""
                if exact is None
                else f"{np.linalg.norm(found - exact) / np.linalg.norm(exact):.0e}"
            )
            rows.append((steps, method, "sdeint_adjoint", seconds, memory, error))
    header = ["steps", "method", "gradient by", "seconds", "peak MB", "error against sdeint"]
    print_table(f"Neural potential, {PATHS} paths, float32, dt={DT}", header, rows)


if __name__ == "__main__":
    main()
