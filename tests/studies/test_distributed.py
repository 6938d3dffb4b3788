import os
import socket
import subprocess
import sys

import pytest
import torch

from tests.studies.cases import (
    ROOT,
    TRAINED_PATHS,
    long_run,
    numbers,
    sharded_studies,
    training_gradients,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("workers")


@pytest.fixture(scope="module")
def ranks(folder):
    """What each of two torchrun workers found."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    loopback = socket.if_indextoname(1)
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    subprocess.run(
        [*torchrun, *address, "-m", "tests.studies.cases", "worker", folder],
        cwd=ROOT,
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"},
        check=True,
        timeout=300,
    )
    return [torch.load(folder / f"rank{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.parametrize(("case", "paths"), [("odd", 5), ("single", 1)])
def test_two_workers_equal_one(ranks, case, paths):
    alone = sharded_studies(paths, seed=1)
    for results in ranks:
        torch.testing.assert_close(results[case], alone, rtol=1e-10, atol=1e-12, equal_nan=True)


def test_data_parallel_training_gives_the_gradients_of_one_worker(ranks):
    alone = training_gradients(lambda module: module, 0, TRAINED_PATHS)
    for results in ranks:
        torch.testing.assert_close(results["gradients"], alone, rtol=1e-12, atol=0)


def test_without_a_seed_all_use_that_of_the_first_rank(ranks):
    torch.manual_seed(0)
    alone = sharded_studies(5, seed=None)
    for results in ranks:
        torch.testing.assert_close(
            results["unseeded"], alone, rtol=1e-10, atol=1e-12, equal_nan=True
        )


def test_a_mistake_or_failure_reaches_every_worker(ranks):
    for results in ranks:
        assert "differs between ranks 0 and 1: `y0`" in results["unequal"]
        assert "the potential or force gives other values" in results["other force"]
        assert "`friction` is 4.0, and on rank 1 5.0" in results["other friction"]
        assert "`dt` must be a positive number" in results["bad argument"]
        assert "couples them" in results["coupled"]
        assert "out of memory" in results["failed"]


def test_ctrl_c_on_one_worker_stops_all_and_resumes_bit_for_bit(ranks):
    for results in ranks:
        assert results["interrupted"] == "KeyboardInterrupt()"
        assert "The run was interrupted" in results["passage"]
        assert results["handler is restored"]
        assert torch.equal(results["resumed"], results["whole"])


@pytest.mark.usefixtures("ranks")
def test_one_worker_resumes_the_checkpoint_of_two(folder):
    resumed = long_run(checkpoint=folder / "run.npz")
    torch.testing.assert_close(numbers(resumed), numbers(long_run()), rtol=1e-10, atol=1e-12)
