import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchsde_conformal as tc
from torchsde_conformal._noise.generator import normal_pair, splitmix64, stream_seeds

WORD = 2**64


def plain_splitmix64(seed, index):
    z = (seed + (index + 1) * 0x9E3779B97F4A7C15) % WORD
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % WORD
    z = (z ^ z >> 27) * 0x94D049BB133111EB % WORD
    return z ^ z >> 31


def test_the_published_outputs():
    words = splitmix64(torch.tensor(1234567), torch.arange(5))
    assert [word % WORD for word in words.tolist()] == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]


@given(seed=st.integers(-(2**70), 2**70), path=st.integers(0, 2**40), cell=st.integers(0, 2**40))
def test_a_cell_follows_the_documented_recipe(seed, path, cell):
    stream = plain_splitmix64(plain_splitmix64(seed, path), 1)
    first, second = (plain_splitmix64(stream, 2 * cell + k) for k in (0, 1))
    radius = math.sqrt(-2 * math.log(((first >> 11) + 0.5) / 2**53))
    angle = 2 * math.pi * second / WORD

    bm = tc.GridBrownian(dt=1.0, size=(1, 2), seed=seed, first_path=path)
    W, U = bm(cell, cell + 1, return_U=True)
    assert W[0, 1] == pytest.approx(radius * math.cos(angle), abs=1e-12)
    assert (U - W / 2)[0, 1] == pytest.approx(radius * math.sin(angle) / 12**0.5, abs=1e-12)


def test_the_normals_are_normal_and_uncorrelated():
    seeds = stream_seeds(0, (100, 20), 0, torch.device("cpu"))
    normals = torch.stack(normal_pair(seeds, 0, 100, torch.float64, both=True))
    assert stats.kstest(normals.flatten(), "norm").pvalue > 1e-3
    for values in (normals, (normals**2 - 1) / 2**0.5):
        for axis, length in enumerate(values.shape):
            products = values.narrow(axis, 0, length - 1) * values.narrow(axis, 1, length - 1)
            assert products.mean().abs() < 4 / products.numel() ** 0.5
