"""What release 0.1.0 saved still opens, and its seeds give the same paths."""

import copy
import pickle

import numpy as np
import pytest
import torch

from tests.compatibility import released_programs as released

SAVED_MODELS = ["parameters", "per sample", "force"]


def assert_released(found, name):
    with np.load(released.PATHS) as paths:
        expected = torch.from_numpy(paths[name])
    torch.testing.assert_close(found, expected, rtol=0, atol=200 * torch.finfo(found.dtype).eps)


@pytest.fixture
def objects():
    return pickle.loads(released.OBJECTS.read_bytes())


@pytest.mark.parametrize("run", list(released.seeded_runs()), ids="/".join)
def test_a_seed_gives_the_released_paths(run):
    assert_released(released.seeded_paths(*run), "/".join(run))


@pytest.mark.parametrize("name", SAVED_MODELS)
def test_a_pickled_model_opens_and_can_be_saved_again(objects, name):
    sde = objects[name]
    assert_released(released.solve(sde, "conformal4"), name)
    for again in (copy.deepcopy(sde), pickle.loads(pickle.dumps(sde))):
        assert_released(released.solve(again, "conformal4"), name)


@pytest.mark.parametrize("name", SAVED_MODELS)
def test_a_state_dict_loads_into_a_new_model(name):
    sde, saved = released.models(seed=1)[name], torch.load(released.STATE_DICTS)[name]
    sde.load_state_dict(saved)
    assert list(sde.state_dict()) == list(saved)
    assert_released(released.solve(sde, "conformal4"), name)


def test_a_pickled_brownian_motion_keeps_its_path(objects):
    assert_released(torch.stack(objects["bm"](1.25, 2.5, return_U=True)), "increments")
    assert "first_path=4" in repr(objects["bm"])
