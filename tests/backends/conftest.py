import pytest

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
def no_kernels_yet(monkeypatch):
    monkeypatch.setattr(choice, "_kernels", LRUCache(64))
    monkeypatch.setattr(choice, "_verified", LRUCache(64))
