"""Equal steps of any method, ours or torchsde's, counted in integers.

torchsde's own loop adds up its time and interpolates, so its solvers are driven step by step.
"""

import itertools
from typing import Any, NamedTuple

import torch
import torchsde
from torch import Tensor

from .._binding import bind
from .._model.sde import LangevinSDE
from .._noise.grid import GridBrownian
from .._schemes import SCHEMES
from . import internals


class Steps(NamedTuple):
    states: Tensor  # after each step, or after the last one only
    carried: tuple[Tensor, ...]  # what the method hands to its next step, with a row for each path


def method_names() -> list[str]:
    theirs = set(internals.settings.METHODS.all()) - {*SCHEMES, "adjoint_reversible_heun"}
    return [*SCHEMES, *sorted(theirs)]


def noise_intervals(method: str) -> int:
    """Into how many equal parts a step divides its noise."""
    return SCHEMES[method].noise_intervals if method in SCHEMES else 1


def grid_for(
    sde: LangevinSDE, y: Tensor, method: str, h: float, *, seed: int = 0, first_path: int = 0
) -> GridBrownian:
    """The coarsest noise on which `method` can take steps of `h` from `y`."""
    return GridBrownian(
        dt=h / noise_intervals(method),
        size=(len(y), bind(sde, y).channels.count),
        seed=seed,
        dtype=y.dtype,
        device=y.device,
        first_path=first_path,
    )


def take_steps(
    sde: LangevinSDE,
    y: Tensor,
    carried: tuple[Tensor, ...] = (),
    *,
    method: str,
    h: float,
    steps: range,
    bm: torchsde.BaseBrownian,
    dense: bool = False,
    compile: bool = False,
) -> Steps:
    """Take the numbered `steps`, where step `k` leads from time `k h` to `(k + 1) h`."""
    times = h * torch.arange(steps.start, steps.stop + 1, dtype=torch.float64, device="cpu")
    if method in SCHEMES:
        ts = times if dense else times[[0, -1]]
        # Only a driven force needs float64 times on the device, and not every device has them.
        ys = torchsde.sdeint(
            sde,
            y,
            ts if sde.time_dependent else ts.tolist(),
            bm=bm,
            method=method,
            dt=h,
            options={"compile": compile},
        )
        return Steps(ys[1:], ())

    solver, states = _solver(sde, method, h, bm), []
    carried = carried or solver.init_extra_solver_state(times[0], y)
    for start, end in itertools.pairwise(times.unbind()):
        y, carried = solver.step(start, end, y, carried)
        if dense:
            states.append(y)
    return Steps(torch.stack(states) if dense else y[None], tuple(carried))


def carried_at_start(sde: LangevinSDE, y: Tensor, method: str) -> tuple[Tensor, ...]:
    """What `method` keeps beside the state at time zero. Only reversible_heun keeps anything."""
    if method in SCHEMES:
        return ()
    return tuple(_solver(sde, method, 1.0, None).init_extra_solver_state(y.new_zeros(()), y))


def _solver(sde: LangevinSDE, method: str, h: float, bm: Any) -> Any:
    solver = internals.methods.select(method, sde.sde_type)
    forward = internals.ForwardSDE(sde)
    forward.sde_type = solver.sde_type  # with additive noise the two calculi agree
    unused = {"adaptive": False, "rtol": None, "atol": None, "dt_min": None}
    return solver(sde=forward, bm=_AdditiveNoise(bm), dt=h, options={}, **unused)


class _AdditiveNoise(NamedTuple):
    """Also serves log_ode, which asks for a space-space Lévy area that additive noise ignores."""

    bm: torchsde.BaseBrownian
    levy_area_approximation: str = "foster"

    def __call__(
        self, ta: Tensor, tb: Tensor, return_U: bool = False, return_A: bool = False
    ) -> Any:
        noise = self.bm(ta, tb, return_U=return_U)
        return (noise, None) if return_A else noise
