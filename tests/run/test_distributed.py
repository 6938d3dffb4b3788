"""DistributedDataParallel around a module that calls the solver. Also the workers' script."""

import socket
import subprocess
import sys

import torch
import torch.distributed as dist
import torchsde
from torch import nn

import torchsde_conformal as tc

PATHS = 6


class Simulator(nn.Module):
    def __init__(self, sdeint):
        super().__init__()
        torch.manual_seed(0)
        potential = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1, bias=False))
        self.sde = tc.LangevinSDE(potential, friction=nn.Parameter(torch.tensor(1.0)), kT=0.5)
        self.sdeint = sdeint

    def forward(self, first, count):
        y0 = torch.linspace(-1, 1, 2 * PATHS).reshape(-1, 2)[first : first + count]
        bm = tc.GridBrownian(dt=0.05, size=(count, 1), seed=1, first_path=first)
        return self.sdeint(self.sde, y0, [0, 0.5, 1], bm, "conformal4", dt=0.1).square().mean()


def gradients(wrap, first, count):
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


def test_two_workers_give_the_gradients_of_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *launch, __file__, tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert result.returncode == 0, result.stderr

    expected = gradients(lambda module: module, 0, PATHS)
    for rank in range(2):
        torch.testing.assert_close(
            torch.load(tmp_path / f"{rank}.pt"), expected, rtol=1e-12, atol=0
        )


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo")
    rank, share = dist.get_rank(), PATHS // 2
    found = gradients(nn.parallel.DistributedDataParallel, rank * share, share)
    torch.save(found, f"{sys.argv[1]}/{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
