"""What makes two long runs the same run. All of this is part of checkpoint format 1."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._binding import bind
from ..._model.langevin import shape_of
from ..._model.modes import solver_modes
from ..._model.sde import LangevinSDE
from ..._noise.scatter import scatter
from ..._warnings import filtered
from ..observables import Observable
from ..spread import on_host
from ..team import digest

# Every unit of length gets a few points, and the size of `y0` itself gets many.
_DISTANCES = [10.0 ** (power / 2) for power in range(-24, 7)]
_POINTS_NEARBY = 64


class Identity(NamedTuple):
    """`settings` must be equal. Code cannot be compared, so `probes` holds what it computes."""

    settings: dict[str, Any]
    probes: dict[str, Tensor]

    @staticmethod
    def of(
        sde: LangevinSDE,
        y0: Tensor,
        observables: Mapping[str, Observable],
        *,
        method: str,
        dt: float,
        burn_in: float,
    ) -> "Identity":
        settings: dict[str, Any] = {
            "method": method,
            "dt": dt,
            "burn_in": burn_in,
            "observables": list(observables),
            "dtype": str(y0.dtype).removeprefix("torch."),
            "shape": [len(y0), *shape_of(sde, "y0", y0)],
            "y0": f"hash {digest(y0)}",
        }
        for name, (scale, matrix) in bind(sde, y0).coefficients.given_at(0.0).items():
            values = scale if matrix is None else matrix[0]
            kind = "hash" if matrix is None else "matrix hash"
            settings[name] = values.item() if values.numel() == 1 else f"{kind} {digest(values)}"
        function = sde.force if sde.potential is None else sde.potential
        parameters = function.parameters() if isinstance(function, nn.Module) else ()
        flat = [on_host(x).flatten() for x in parameters]
        settings["parameters"] = f"hash {digest(torch.cat(flat))}" if flat else None

        field = bind(sde, y0).field

        def observed(observable: Observable) -> Tensor:
            return _probe(lambda t, y: observable(*sde.unpack(y)), y0, dt)

        with solver_modes(y0.device):
            probes = {"force": _probe(lambda t, y: field(t, y.chunk(2, dim=1)[0]), y0, dt)}
        probes |= {f"observables[{name!r}]": observed(x) for name, x in observables.items()}
        return Identity(settings, probes)

    def difference_from(self, saved: "Identity") -> str | None:
        for name in self.settings | saved.settings:
            here, there = self.settings.get(name), saved.settings.get(name)
            if here != there:
                return f"`{name}` was {there!r}, and is now {here!r}"
        # Another machine or version of torch may round differently.
        tolerance = torch.finfo(getattr(torch, self.settings["dtype"])).eps ** 0.75
        for (name, now), then in zip(self.probes.items(), saved.probes.values(), strict=True):
            if ((now - then).abs() > tolerance * torch.maximum(now, then)[:, 1:]).any():
                subject = "the potential or force" if name == "force" else f"`{name}`"
                return f"{subject} gives other values than it did"
        return None


def _probe(function: Callable[[Tensor, Tensor], Tensor], y0: Tensor, dt: float) -> Tensor:
    """For fixed points around `y0`: a weighted sum of the values, and the sum of their sizes."""
    extent = 3 * (y0.abs().max().item() or 1.0)
    rows = []
    for index, distance in enumerate([0.0, *_DISTANCES, *[extent] * _POINTS_NEARBY]):
        t = y0.new_tensor(dt * (2.0 ** (index % 64 / 2) - 1))
        try:
            with filtered("ignore"):
                values = on_host(function(t, y0 + distance * scatter(y0, index)))
        except Exception:
            # A function may refuse a point that we made up; that says nothing about the run.
            rows.append([0.0, 0.0])
            continue
        terms = values.nan_to_num(0.0, 0.0, 0.0) * (2 + scatter(values, seed=-1))
        sums = terms.sum().item(), terms.abs().sum().item()
        rows.append(list(sums) if math.isfinite(sums[1]) else [0.0, 0.0])
    return torch.tensor(rows, dtype=torch.float64, device="cpu")
