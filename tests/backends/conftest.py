import pytest
import torch

from torchsde_conformal._backends import choice
from torchsde_conformal._containers import LRUCache


def _only(name, monkeypatch):
    monkeypatch.setattr(choice, "_COMPILERS", {name: choice._COMPILERS[name]})


@pytest.fixture
def native(monkeypatch):
    """A model that does not fit then warns, which fails the test."""
    _only("native", monkeypatch)


@pytest.fixture
def inductor(monkeypatch):
    _only("inductor", monkeypatch)


@pytest.fixture
def uncompiled_graphs(monkeypatch):
    """torch's graphs run without generated code: the same logic in a fraction of the time."""
    monkeypatch.setattr("torch._inductor.compile", lambda module, *_: torch.no_grad()(module))
    monkeypatch.setattr(choice, "_kernels", LRUCache(64))
    monkeypatch.setattr(choice, "_plans", LRUCache(64))


@pytest.fixture(params=["native", "inductor"])
def each_kernel(request):
    request.getfixturevalue(request.param)
    if request.param == "inductor":
        request.getfixturevalue("uncompiled_graphs")
