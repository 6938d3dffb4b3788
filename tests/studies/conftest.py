import pytest
from matplotlib import pyplot


@pytest.fixture
def plt():
    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")
