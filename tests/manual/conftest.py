import matplotlib.pyplot as plt
import pytest


@pytest.fixture
def as_a_new_user(tmp_path, monkeypatch, float32_by_default):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")
