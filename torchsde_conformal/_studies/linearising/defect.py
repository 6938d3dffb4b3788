"""How far one step is from the conformal symplectic law."""

import torch
from torch import Tensor

from ..._arguments import positive_number
from ..._model.sde import LangevinSDE
from ..._torchsde.stepping import grid_for, take_steps
from ..arguments import check_method, checked_start
from ..binding import check_jacobian, equation_of
from .jacobian import linearise


def conformal_defect(sde: LangevinSDE, y: Tensor, *, method: str, dt: float) -> Tensor:
    r"""Measure how far one step is from shrinking phase area at the exact rate.

    The defect is $\max |D^T J D - e^{-vh} J|$, where $D$ is the Jacobian of the step from time
    zero and $J$ the symplectic matrix. The noise is held fixed, and is the same in every call.

    Args:
        sde: The model. It needs one friction value for all coordinates of a path.
        y: The states `(batch, 2d)` from which to step.
        method: One of ours or of torchsde's.
        dt: The step $h$.

    Returns:
        The defect of each path, `(batch,)`, without a gradient.
    """
    y = checked_start(sde, "y", y)
    check_method("method", method)
    h, equation = positive_number("dt", dt), equation_of(sde, y)
    if not equation.friction.is_scalar:
        raise ValueError(
            "The conformal law needs one `friction` value for all coordinates, got shape "
            f"{tuple(sde.friction.shape)}. Pass a scalar or a PerSample."
        )
    check_jacobian(sde, y)

    def step(start: Tensor) -> Tensor:
        bm = grid_for(sde, y, method, h)
        return take_steps(sde, start, method=method, h=h, steps=range(1), bm=bm).states[0]

    _, D = linearise(step, y)
    J = torch.kron(y.new_tensor([[0, 1], [-1, 0]]), torch.eye(equation.dimension).to(y))
    decay = torch.exp(-h * equation.friction.scale.detach()).to(y.dtype).to(y.device)
    return (D.mT @ J @ D - decay[:, :, None] * J).abs().amax((1, 2))
