"""How far one step is from the conformal symplectic law."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arguments import positive_number
from ..._compat import outside_dynamo
from ..._model.coefficients import converted
from ..._model.varying import StepCoefficients, durations
from ..arguments import check_method
from ..problem import Problem
from .jacobian import linearise


@outside_dynamo
@torch.no_grad()
def conformal_defect(sde: Any, y: Tensor, *, method: str, dt: float) -> Tensor:
    r"""Measure how far one step is from shrinking phase area at the exact rate.

    The defect is $\max |D^T J D - e^{-\int v} J|$, where $D$ is the Jacobian of the step from time
    zero and $J$ the symplectic matrix. The noise is held fixed, and is the same in every call.

    Args:
        sde: The model. It needs one friction value for all coordinates of a path.
        y: The states `(batch, width)` from which to step.
        method: One of ours or of torchsde's.
        dt: The step $h$.

    Returns:
        The defect of each path, `(batch,)`, without a gradient.
    """
    check_method("method", method)
    subject = Problem(sde, y, h := positive_number("dt", dt), name="y")
    y, model, every_path = subject.y0, subject.model, slice(0, len(y))
    layout = model.layout
    course = StepCoefficients(
        model.coefficients, lambda x: np.array([x * h]), durations(np.array([h]))
    )
    friction = (course.bath() if model.coefficients.of_position else course.frozen).friction
    if friction is None or not friction.is_scalar or len(layout.positions) != len(layout.momenta):
        raise ValueError(
            "The conformal law needs one `friction` value for all coordinates and positions, and a "
            "position for each momentum. Pass a scalar or a PerSample."
        )
    subject.check(needs_jacobian=True)
    bm = subject.grid(every_path, method, h, seed=0)
    march = subject.run(every_path, method, h, 1, bm)

    columns = [*layout.positions, *layout.momenta]
    D = linearise(lambda start: march.solve(start, 0, [1]).y, y)[1][:, columns][:, :, columns]
    J = torch.kron(y.new_tensor([[0, 1], [-1, 0]]), torch.eye(layout.dimension).to(y))
    decay = converted(torch.exp(-h * friction.scale[0]), y)
    return (D.mT @ J @ D - decay[:, :, None] * J).abs().amax((1, 2))
