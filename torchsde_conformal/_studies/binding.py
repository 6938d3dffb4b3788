"""What the studies read of a model."""

from torch import Tensor

from .._binding import bind
from .._model.equation import Equation
from .._model.modes import solver_modes
from .._model.sde import LangevinSDE
from .._run.assembly import check_model
from .._schemes import SCHEMES


def equation_of(sde: LangevinSDE, y: Tensor) -> Equation:
    return bind(sde, y).coefficients.at(0.0)


def check_force(sde: LangevinSDE, y: Tensor) -> None:
    model = bind(sde, y)
    with solver_modes(y.device):
        check_model(model, y, (0.0, 1.0))


def check_jacobian(sde: LangevinSDE, y: Tensor) -> None:
    model = bind(sde, y)
    with solver_modes(y.device):
        check_model(model, y, (0.0, 1.0), SCHEMES["conformal4"])
