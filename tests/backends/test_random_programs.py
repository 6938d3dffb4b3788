"""Random chains of operations on tensors of random sizes, which mix loops in unforeseen ways."""

import random

import pytest
import torch

from tests.backends.test_operations import assert_same, cells, weights


def random_stage(choose, n):
    """A function of two `(paths, n)` tensors that gives another."""
    shift, size = choose.randrange(1, n), choose.randrange(1, 3 * n)
    first, second = torch.randint(n, (2, size))
    ordered, rows = first.sort().values, choose.choice([k for k in range(1, n) if n % k == 0])

    def pairs(x, y):
        return (x.view(len(x), -1, 1, rows) - y.view(len(y), 1, -1, rows)).sin()

    return choose.choice(
        [
            lambda x, y: x.roll(shift, 1) * y,
            lambda x, y: torch.cat([x[:, shift:].cos(), y[:, :shift].flip(1)], 1),
            lambda x, y: x.index_add(1, first, x[:, second] * y[:, ordered]),
            lambda x, y: y.index_add(1, ordered, x[:, first].sin()),
            lambda x, y: x.gather(1, cells(y, n)) - y,
            lambda x, y: x.scatter_add(1, cells(y[:, :shift], n), y[:, :shift]),
            lambda x, y: x * weights(x, size)[cells(y, size)] + y,
            lambda x, y: (pairs(x, y).mean(1) + pairs(x, y).amax(2)).flatten(1),
            lambda x, y: (x.view(len(x), rows, -1).mT @ weights(x, rows, rows)).flatten(1) - y,
            lambda x, y: x.softmax(1) + y[:, :shift].sum(1, keepdim=True),
            lambda x, y: torch.where((x > 0).any(1, keepdim=True) & (y > x), x, y.exp()),
        ]
    )


@pytest.mark.parametrize("seed", range(6))
def test_values_and_gradients(seed):
    choose = random.Random(seed)
    torch.manual_seed(seed)
    n, paths = choose.choice([6, 9, 10, 33, 48, 70, 99]), [1, 2, 7][seed % 3]
    stages = [random_stage(choose, n) for _ in range(5)]

    def program(x, y):
        for stage in stages:
            x, y = stage(x, y).tanh().contiguous(), x
        return x + y

    assert_same({"program": program}, *torch.randn(2, paths, n), True, roundings=1000)
