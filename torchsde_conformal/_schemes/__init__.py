"""The integrators: pure functions of a state, coefficients and noise."""

from .baoab import BAOAB
from .conformal2 import CONFORMAL2
from .conformal3 import CONFORMAL3
from .conformal4 import CONFORMAL4

SCHEMES = {scheme.name: scheme for scheme in (CONFORMAL2, CONFORMAL3, CONFORMAL4, BAOAB)}
