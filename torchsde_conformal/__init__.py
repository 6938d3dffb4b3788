"""Conformal symplectic Langevin integrators for torchsde. Importing this registers them."""

from ._explaining import explain
from ._model.coefficients import PerSample
from ._model.sde import LangevinSDE
from ._noise.grid import GridBrownian
from ._noise.sobol.brownian import SobolBrownian
from ._studies.averaging.ergodic import ergodic_average
from ._studies.comparing.compare import compare
from ._studies.expecting.expectation import expectation
from ._studies.linearising.defect import conformal_defect
from ._studies.linearising.moments import linear_moments
from ._torchsde.hooks import register as _register
from ._warnings import StabilityWarning

__all__ = [
    "GridBrownian",
    "LangevinSDE",
    "PerSample",
    "SobolBrownian",
    "StabilityWarning",
    "compare",
    "conformal_defect",
    "ergodic_average",
    "expectation",
    "explain",
    "linear_moments",
]

_register()
