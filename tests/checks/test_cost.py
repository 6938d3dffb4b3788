"""A model is checked once, again when the verdict may be stale, and is left as it was."""

import gc
import weakref

import pytest
import torch
from torch import nn

from tests.checks.fields import StoredGradient, check
from tests.models import coupled, harmonic


class Model(nn.Module):
    """Honest as long as `share` is zero and `term` is left alone."""

    def __init__(self):
        super().__init__()
        self.k, self.share, self.term = nn.Parameter(torch.ones(())), torch.zeros(()), harmonic
        self.calls = 0

    def forward(self, q):
        self.calls += 1
        return self.k * coupled(q) + self.share * harmonic(q.detach()) + self.term(q)


def test_a_periodic_box_needs_no_differences():
    calls = []
    check(
        lambda q: calls.append(1) or coupled(q - q.detach().round()),
        torch.ones(2, 2),
        derivatives=2,
    )
    assert len(calls) == 1


def test_training_costs_one_call_a_run_and_the_model_is_not_kept():
    model = Model()
    attributes = set(vars(model))
    check(model.forward, torch.randn(2, 2), owner=model)
    assert model.calls > 10
    model.calls = 0
    for _ in range(3):
        model.k.data += 1
        check(model.forward, torch.randn(2, 2), owner=model)
    assert model.calls == 3
    assert set(vars(model)) == attributes
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    ("first", "change"),
    [
        (torch.zeros(()), lambda model: model.share.add_(1)),
        (0.0, lambda model: setattr(model, "share", 0.5)),
        (0.0, lambda model: setattr(model, "term", StoredGradient.apply)),
    ],
    ids=["tensor", "number", "code"],
)
def test_a_term_that_wakes_up_is_checked(first, change):
    model, q = Model(), torch.randn(2, 2)
    model.share = first
    check(model, q, owner=model)
    change(model)
    with pytest.raises(ValueError, match="autograd"):
        check(model, q, owner=model)


def test_a_higher_need_another_function_and_another_dtype_are_checked():
    def faint(share):
        return lambda q: harmonic(q) + share * harmonic(q.detach())

    owner, q, function = Model(), torch.randn(2, 2), faint(1e-9)
    check(function, q.float(), owner=owner)
    with pytest.raises(ValueError, match="cut off"):
        check(function, q, owner=owner)
    with pytest.raises(ValueError, match="cut off"):
        check(faint(1.0), q.float(), owner=owner)
    check(StoredGradient.apply, q, owner=owner)
    with pytest.raises(ValueError, match="second derivative"):
        check(StoredGradient.apply, q, owner=owner, derivatives=1)


def test_a_promise_is_checked_again_when_a_coupling_leaves_zero():
    owner, coupling = Model(), torch.zeros(())

    def potential(q):
        return harmonic(q) + coupling * q.prod(-1)

    settings = {"owner": owner, "derivatives": 1, "solves_each_path": True, "promise": "diagonal"}
    check(potential, torch.ones(2, 2), **settings)
    coupling += 0.1
    with pytest.raises(ValueError, match="`hessian='diagonal'` is not true"):
        check(potential, torch.ones(2, 2), **settings)


def test_running_statistics_see_only_the_start():
    norm, q = nn.BatchNorm1d(2, affine=False), torch.randn(5, 2)
    check(lambda q: coupled(norm(q)) + 0 * harmonic(q.detach()), q)
    assert norm.num_batches_tracked == 1
    torch.testing.assert_close(norm.running_mean, 0.1 * q.mean(0))


def test_a_check_leaves_the_random_state_as_it_was():
    def potential(q):
        return harmonic(q - torch.randn_like(q)) + 0 * harmonic(q.detach())

    owner, before = Model(), torch.get_rng_state()
    for _ in range(2):
        check(potential, torch.ones(2, 2), owner=owner)
        assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("ours", ["linalg.vector_norm", "Tensor.topk"])
def test_only_the_functions_own_errors_at_made_up_points_are_ignored(ours, monkeypatch):
    def potential(q):
        if q.max() > 1.5:
            raise OverflowError
        return harmonic(q) + 0 * harmonic(q.detach())

    check(potential, torch.ones(2, 2))
    monkeypatch.setattr(f"torch.{ours}", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        check(potential, torch.ones(2, 2))
