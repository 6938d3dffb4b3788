"""Measurements without sampling noise. They use only `sdeint`, NumPy and SciPy."""

import math
from pathlib import Path

import numpy as np
import torch
import torchsde
from scipy.integrate import solve_ivp

from benchmarks.kolmogorov import GivenBrownian
from torchsde_conformal._steppers import noise_intervals


def documented_table(page, heading):
    """The rows of the manual's table whose first line starts with `heading`."""
    text = (Path(__file__).parents[1] / "docs" / page).read_text("utf-8")
    rows = text[text.index(heading) :].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip() for cell in row.strip("|").split("|")] for row in rows]


def run_on(normals, sde, y0, method, t1, steps, outputs=(), **settings):
    bm = GivenBrownian(normals, t1 / len(normals))
    return torchsde.sdeint(sde, y0, [0.0, *outputs, t1], bm, method, dt=t1 / steps, **settings)[-1]


def _responses(sde, y0, method, steps, channels, t1, signs, **settings):
    """The end without noise, and how far each single normal moves it."""
    count = steps * noise_intervals(method) * 2 * channels
    impulses = torch.cat([torch.zeros(1, count), *(x * torch.eye(count) for x in signs)]).to(y0)
    normals = impulses.reshape(len(impulses), -1, 2, channels).permute(1, 2, 0, 3)
    ends = run_on(normals, sde, y0.expand(len(impulses), -1), method, t1, steps, **settings)
    return ends[0].double().numpy(), (ends[1:] - ends[0]).double().numpy()


def method_moments(sde, y0, method, steps, channels, t1=1.0, **settings):
    """For a linear force the end state is affine in the noise: one path per normal finds it."""
    mean, responses = _responses(sde, y0, method, steps, channels, t1, [1], **settings)
    return mean, responses.T @ responses


def quadratic_mean(sde, y0, method, steps, channels, t1):
    """The mean of an end state that is quadratic in the noise: each normal adds its even part."""
    base, responses = _responses(sde, y0, method, steps, channels, t1, [1, -1])
    return base + responses.sum(0) / 2


def exact_moments(stiffness, friction, inverse_mass, sigma, y0, drive=None, t1=1.0):
    """From the moment equations, for the force `drive(t) - stiffness(t) @ q`.

    Each coefficient is a matrix, or a function of the time that gives one.
    """
    d = len(y0) // 2
    zero = np.zeros((d, d))

    def rates(t, moments):
        K, V, M, S = (
            np.asarray(x(t) if callable(x) else x)
            for x in (stiffness, friction, inverse_mass, sigma)
        )
        drift, diffusion = (
            np.block([[zero, M], [-K, -V]]),
            np.block([[zero, zero], [zero, S @ S.T]]),
        )
        mean, spread = moments[: 2 * d], drift @ moments[2 * d :].reshape(2 * d, 2 * d)
        push = np.r_[np.zeros(d), np.zeros(d) + (drive(t) if drive else 0)]
        return np.r_[drift @ mean + push, (spread + spread.T + diffusion).ravel()]

    start = np.r_[y0.numpy(), np.zeros(4 * d * d)]
    end = solve_ivp(rates, (0, t1), start, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    return end[: 2 * d], end[2 * d :].reshape(2 * d, 2 * d)


def moment_errors(sde, y0, method, exact, channels, steps, **settings):
    found = (method_moments(sde, y0, method, count, channels, **settings) for count in steps)
    return [np.linalg.norm(np.c_[x[0] - exact[0], x[1] - exact[1]]) for x in found]


def mean_cosine(mean, covariance):
    """E cos(q + p) under a normal law."""
    return math.cos(mean.sum()) * math.exp(-covariance.sum() / 2)


def defect(sde, y, method, h, friction, channels, **settings):
    """max |Dᵀ J D - exp(-vh) J| for one step from the single state `y`."""
    normals = torch.randn(noise_intervals(method), 2, 1, channels, dtype=y.dtype)
    D = torch.autograd.functional.jacobian(
        lambda y: run_on(normals, sde, y[None], method, h, 1, **settings)[0], y
    )
    J = torch.kron(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), torch.eye(len(y) // 2)).to(y)
    return (D.T @ J @ D - math.exp(-friction * h) * J).abs().max().item()
