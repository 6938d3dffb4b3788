"""Conformal symplectic Langevin integrators for torchsde. Importing this registers them."""

from ._model.coefficients import PerSample
from ._model.sde import LangevinSDE
from ._noise.grid import GridBrownian
from ._studies.compare import compare
from ._studies.defect import conformal_defect
from ._studies.ergodic import ergodic_average
from ._studies.moments import linear_moments
from ._torchsde.hooks import register as _register
from ._warnings import StabilityWarning

__all__ = [
    "GridBrownian",
    "LangevinSDE",
    "PerSample",
    "StabilityWarning",
    "compare",
    "conformal_defect",
    "ergodic_average",
    "linear_moments",
]

_register()
