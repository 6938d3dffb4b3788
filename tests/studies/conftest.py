import pytest
from matplotlib import pyplot

from torchsde_conformal._torchsde.stepping import method_names


@pytest.fixture(params=method_names())
def any_method(request):
    return request.param


@pytest.fixture
def plt():
    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")
