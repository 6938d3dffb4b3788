"""Studies and training that run both in the tests and in the processes that they start."""

import os
import signal
import sys
from pathlib import Path

import torch
import torch.distributed as dist
import torchsde
from torch import nn

import torchsde_conformal as tc
from tests.models import double_well, model

ROOT = Path(__file__).parents[2]
OBSERVABLES = {"cos": lambda q, p: torch.cos(q + p)[:, 0], "p2": lambda q, p: p[:, 0] ** 2}
TRAINED_PATHS = 6


class Plain:
    """`rates(*columns)` gives the drift's columns. The noise is constant."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, rates, noise):
        self.rates, self.noise = rates, noise

    def f(self, t, y):
        return torch.stack(self.rates(*y.unbind(1)), 1)

    def g(self, t, y):
        return y.new_tensor(self.noise).expand_as(y)


def paper_well(potential=double_well, **settings):
    return model(potential, **{"friction": 4.0, "kT": 0.5} | settings)


def long_run(sde=None, y0=None, **changes):
    """600 steps, so two whole chunks and part of a third."""
    settings = {"t1": 60.0, "dt": 0.1, "observables": OBSERVABLES, "method": "baoab", "seed": 3}
    y0 = torch.ones(3, 2) if y0 is None else y0
    return tc.ergodic_average(sde or paper_well(), y0, **settings | {"burn_in": 1.0} | changes)


def numbers(average):
    """Everything that an average reports, in one vector."""
    tables = average.mean, average.stderr, average.effective_sample_size
    parts = [
        x for table in (*tables, average.path_means, average.running_mean) for x in table.values()
    ]
    return torch.cat(
        [torch.as_tensor(x).flatten().double() for x in (*parts, average.times, average.state)]
    )


def well_that_calls(action, after):
    """The double well, which calls `action` once in the course of a run."""
    calls = 0

    def potential(q):
        nonlocal calls
        calls += 1
        if calls == after:
            action()
        return double_well(q)

    return paper_well(potential)


def sharded_studies(paths, **options):
    """Coefficients, the potential and an observable all differ by path."""
    kT, tilt = torch.linspace(0.4, 0.8, paths), torch.linspace(0, 1, paths)
    sde = paper_well(lambda q: double_well(q) + tilt * q[:, 0], kT=tc.PerSample(kT))
    observables = OBSERVABLES | {"heat": lambda q, p: p[:, 0] ** 2 / kT}
    y0 = torch.linspace(-1, 1, 2 * paths).reshape(paths, 2)
    observables["bins"] = tc.Histogram(lambda y: y, torch.linspace(-2, 2, 20))
    groups = torch.arange(paths) // 2 % 2
    average = long_run(sde, y0, t1=30.0, observables=observables, groups=groups, **options)
    comparison = tc.compare(
        sde, y0, t1=0.3, observables=observables, methods=["srk"], dts=[0.3, 0.1], **options
    )
    errors = *comparison.error["srk"].values(), *comparison.stderr["srk"].values()
    mean = tc.expectation(paper_well(), y0, t1=0.3, observables=OBSERVABLES, atol=0.01, **options)
    means = torch.tensor([*mean.mean.values(), *mean.error.values()])
    levels = torch.linspace(0.5, 1.5, paths)
    escape = tc.first_passage(sde, y0, until=lambda y: y[:, 0] > levels, t1=9.0, dt=0.1, **options)
    means = torch.cat([means, escape.times, escape.states.flatten(), torch.tensor([escape.rate])])
    return torch.cat(
        [numbers(average), *map(torch.flatten, errors), comparison.strong_error["srk"], means]
    )


class Simulator(nn.Module):
    """A module that calls the solver, for DistributedDataParallel."""

    def __init__(self, sdeint):
        super().__init__()
        torch.manual_seed(0)
        potential = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1, bias=False))
        self.sde = tc.LangevinSDE(potential, friction=nn.Parameter(torch.tensor(1.0)), kT=0.5)
        self.sdeint = sdeint

    def forward(self, first, count):
        y0 = torch.linspace(-1, 1, 2 * TRAINED_PATHS).reshape(-1, 2)[first : first + count]
        bm = tc.GridBrownian(dt=0.05, size=(count, 1), seed=1, first_path=first)
        return self.sdeint(self.sde, y0, [0, 0.5, 1], bm, "conformal4", dt=0.1).square().mean()


def training_gradients(wrap, first, count):
    """After two optimiser steps, since DDP checks each iteration at the start of the next."""
    results = []
    for sdeint in (torchsde.sdeint, torchsde.sdeint_adjoint):
        module = wrap(Simulator(sdeint))
        optimiser = torch.optim.SGD(module.parameters(), lr=0.1)
        for _ in range(2):
            optimiser.zero_grad()
            module(first, count).backward()
            optimiser.step()
        results.append([x.grad for x in module.parameters()])
    return results


def _killed(folder):
    sde = well_that_calls(lambda: os.kill(os.getpid(), signal.SIGKILL), after=500)
    long_run(sde, checkpoint=folder / "run.npz", checkpoint_seconds=0)


def _worker(folder):
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    torch.manual_seed(rank)
    results = {
        "odd": sharded_studies(5, seed=1, distributed=True),
        "single": sharded_studies(1, seed=1, distributed=True),
        "unseeded": sharded_studies(5, seed=None, distributed=True),
        "whole": numbers(long_run(distributed=True)),
    }

    def outcome(sde=None, y0=None, **changes):
        try:
            long_run(sde, y0, distributed=True, **changes)
        except (ValueError, RuntimeError, KeyboardInterrupt) as error:
            return repr(error)

    def on_second_rank(action):
        return well_that_calls(action if rank == 1 else lambda: None, after=300)

    def fail():
        raise RuntimeError("out of memory")

    results["unequal"] = outcome(y0=torch.randn(3, 2))
    results["other force"] = outcome(paper_well(lambda q: double_well(q + rank / 1e6)))
    results["other friction"] = outcome(paper_well(friction=4.0 + rank))
    results["bad argument"] = outcome(dt=0.1 - rank)
    results["coupled"] = outcome(paper_well(lambda q: double_well(q - q.mean(0))))
    results["failed"] = outcome(on_second_rank(fail))
    interrupted = on_second_rank(lambda: signal.raise_signal(signal.SIGINT))
    results["interrupted"] = outcome(interrupted, checkpoint=folder / "run.npz")
    stopped = tc.first_passage(
        on_second_rank(lambda: signal.raise_signal(signal.SIGINT)),
        torch.zeros(3, 2),
        until=lambda y: y[:, 0] > 99,
        t1=1e5,
        dt=0.1,
        distributed=True,
    )
    results["passage"] = str(stopped)
    results["handler is restored"] = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    results["resumed"] = numbers(long_run(checkpoint=folder / "run.npz", distributed=True))
    wrap, share = nn.parallel.DistributedDataParallel, TRAINED_PATHS // 2
    results["gradients"] = training_gradients(wrap, rank * share, share)
    torch.save(results, folder / f"rank{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    {"killed": _killed, "worker": _worker}[sys.argv[1]](Path(sys.argv[2]))
