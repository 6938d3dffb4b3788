"""Conformal symplectic Langevin integrators for torchsde. Importing this registers them."""

from ._model.coefficients import PerSample
from ._model.sde import LangevinSDE
from ._noise.grid import GridBrownian
from ._torchsde.hooks import register as _register
from ._warnings import StabilityWarning

__all__ = [
    "GridBrownian",
    "LangevinSDE",
    "PerSample",
    "StabilityWarning",
]

_register()
