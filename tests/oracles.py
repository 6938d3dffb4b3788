"""Measurements without sampling noise. They use only `sdeint`, NumPy and SciPy."""

import itertools
import math

import numpy as np
import torch
import torchsde
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline, make_interp_spline

from torchsde_conformal._schemes import SCHEMES


class GivenBrownian(torchsde.BaseBrownian):
    """Made of chosen standard normals: `(intervals, 2, batch, m)`, for W and then H."""

    levy_area_approximation = "space-time"
    dtype = property(lambda self: self.normals.dtype)
    device = property(lambda self: self.normals.device)
    shape = property(lambda self: self.normals.shape[2:])

    def __init__(self, normals, width):
        self.normals, self.width = normals, width

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        assert math.isclose(tb - ta, self.width, rel_tol=1e-6)
        first, second = self.normals[round(float(ta) / self.width)]
        W, H = first * self.width**0.5, second * (self.width / 12) ** 0.5
        return (W, self.width * (H + W / 2)) if return_U else W

    def __repr__(self):
        return "GivenBrownian"


def noise_intervals(method):
    return SCHEMES[method].noise_intervals if method in SCHEMES else 1


def run_on(normals, sde, y0, method, t1, steps, **settings):
    bm = GivenBrownian(normals, t1 / len(normals))
    return torchsde.sdeint(sde, y0, [0.0, t1], bm, method, dt=t1 / steps, **settings)[-1]


def method_moments(sde, y0, method, steps, channels, t1=1.0, **settings):
    """For a linear force the end state is affine in the noise: one path per normal finds it."""
    count = steps * noise_intervals(method) * 2 * channels
    impulses = torch.cat([torch.zeros(1, count), torch.eye(count)]).to(y0)
    normals = impulses.reshape(count + 1, -1, 2, channels).permute(1, 2, 0, 3)
    ends = (
        run_on(normals, sde, y0.expand(count + 1, -1), method, t1, steps, **settings)
        .double()
        .numpy()
    )
    responses = ends[1:] - ends[0]
    return ends[0], responses.T @ responses


def exact_moments(stiffness, friction, inverse_mass, sigma, y0, drive=None, t1=1.0):
    """From the moment equations, for the force `drive(t) - stiffness(t) @ q`."""
    friction, inverse_mass, sigma = map(np.asarray, (friction, inverse_mass, sigma))
    d = len(sigma)
    zero = np.zeros((d, d))
    diffusion = np.block([[zero, zero], [zero, sigma @ sigma.T]])

    def rates(t, moments):
        drift = np.block([[zero, inverse_mass], [-np.asarray(stiffness(t)), -friction]])
        mean, spread = moments[: 2 * d], drift @ moments[2 * d :].reshape(2 * d, 2 * d)
        push = np.r_[np.zeros(d), np.zeros(d) + (drive(t) if drive else 0)]
        return np.r_[drift @ mean + push, (spread + spread.T + diffusion).ravel()]

    start = np.r_[y0.numpy(), np.zeros(4 * d * d)]
    end = solve_ivp(rates, (0, t1), start, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    return end[: 2 * d], end[2 * d :].reshape(2 * d, 2 * d)


def mean_cosine(mean, covariance):
    """E cos(q + p) under a normal law."""
    return math.cos(mean.sum()) * math.exp(-covariance.sum() / 2)


def grid_mean_cosine(sde, start, method, steps):
    """E cos(q + p) at t=1 for d=1: the method's transition operator, iterated on a spline grid."""
    rules = [(9, 4 if SCHEMES[method].needs_area else 1)] * noise_intervals(method)
    if len(rules) > 1:
        rules = [(6, 3)] * len(rules)
    rules = [np.polynomial.hermite_e.hermegauss(n) for n in itertools.chain(*rules)]
    nodes = torch.tensor(list(itertools.product(*(rule[0] for rule in rules))))
    weights = np.prod(list(itertools.product(*(rule[1] for rule in rules))), axis=1)
    weights /= weights.sum()

    axes = np.linspace(-2.8, 2.8, 65), np.linspace(-7, 8, 64)
    splines = [make_interp_spline(axis, np.eye(len(axis)), k=7) for axis in axes]

    def basis(spline, axis, x):
        x = np.nan_to_num(x).clip(axis[0], axis[-1])
        return BSpline.design_matrix(x.ravel(), spline.t, 7).toarray().reshape(*x.shape, -1)

    def transition_rows(points):
        normals = nodes.repeat(len(points), 1).T.reshape(-1, 2, len(points) * len(nodes), 1)
        y0 = torch.tensor(points).repeat_interleave(len(nodes), 0)
        ends = run_on(normals, sde, y0, method, 1 / steps, 1).reshape(len(points), -1, 2).numpy()
        along_q, along_p = map(basis, splines, axes, (ends[..., 0], ends[..., 1]))
        return (along_q.transpose(0, 2, 1) @ (weights[:, None] * along_p)).reshape(len(points), -1)

    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    points = np.concatenate([grid.reshape(-1, 2), [start]])
    operator = np.concatenate([transition_rows(part) for part in np.array_split(points, 20)])
    values = np.cos(points.sum(-1))
    for _ in range(steps):
        values = (
            operator @ (splines[0].c @ values[:-1].reshape(grid.shape[:2]) @ splines[1].c.T).ravel()
        )
    return values[-1]


def defect(sde, y, method, h, friction, channels, **settings):
    """max |Dᵀ J D - exp(-vh) J| for one step from the single state `y`."""
    normals = torch.randn(noise_intervals(method), 2, 1, channels, dtype=y.dtype)
    D = torch.autograd.functional.jacobian(
        lambda y: run_on(normals, sde, y[None], method, h, 1, **settings)[0], y
    )
    J = torch.kron(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]), torch.eye(len(y) // 2)).to(y)
    return (D.T @ J @ D - math.exp(-friction * h) * J).abs().max().item()
