"""What makes two runs the same run. All of this is part of checkpoint format 1."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._binding import Model
from .._containers import tensors_of
from .._model.bound import BoundModel
from .._model.calls import RandomState
from .._model.equation import Linear
from .._modes import solver_modes
from .._noise.generator import probe_values
from .._warnings import filtered
from .digest import digest
from .observables import Histogram, Observable, Observer
from .problem import Problem
from .statistics import on_host

# Every unit of length gets a few points, and the size of `y0` itself gets many.
_DISTANCES = [10.0 ** (power / 2) for power in range(-24, 7)]
_POINTS_NEARBY = 64

Probed = Callable[[Tensor, Tensor], Tensor]  # of (t, y)


class Identity(NamedTuple):
    """`settings` must be equal. Code cannot be compared, so `probes` holds what it computes."""

    settings: dict[str, Any]
    probes: dict[str, Tensor]

    @staticmethod
    def of(
        subject: Problem, observables: Mapping[str, Observable], dt: float, /, **settings: Any
    ) -> "Identity":
        model, y0 = subject.model, subject.y0
        settings |= {
            "observables": list(observables),
            "dtype": str(y0.dtype).removeprefix("torch."),
            "shape": [len(y0), *(y0.shape[1:] if model.is_plain else model.layout.shape or ())],
            "y0": f"hash {digest(y0)}",
        }
        for name, x in observables.items():
            if isinstance(x, Histogram):
                settings[f"observables[{name!r}].edges"] = f"hash {digest(x.edges)}"
        if isinstance(model, BoundModel):
            settings |= _coefficients(model)
        source = model.source if model.is_plain else model.field.source
        parameters = source.parameters() if isinstance(source, nn.Module) else ()
        flat = [on_host(x).flatten() for x in parameters]
        settings["parameters"] = f"hash {digest(torch.cat(flat))}" if flat else None

        functions = _functions(model)
        if list(functions) != ["force"]:
            settings["functions"] = list(functions)
        for name, function in zip(
            observables, Observer(subject, observables).functions, strict=True
        ):
            functions[f"observables[{name!r}]"] = lambda t, y, function=function: function(y)  # type: ignore[misc]
        with solver_modes(y0.device):
            return Identity(settings, {k: _probe(x, y0, dt) for k, x in functions.items()})

    def difference_from(self, other: "Identity", words: tuple[str, str]) -> str | None:
        """`words` introduce the other's value and this one's."""
        for name in self.settings | other.settings:
            here, there = self.settings.get(name), other.settings.get(name)
            if here != there:
                return f"`{name}` {words[0]} {there!r}, and {words[1]} {here!r}"
        # Another machine or version of torch may round differently.
        tolerance = torch.finfo(getattr(torch, self.settings["dtype"])).eps ** 0.75
        for (name, now), then in zip(self.probes.items(), other.probes.values(), strict=True):
            if ((now - then).abs() > tolerance * torch.maximum(now, then)[:, 1:]).any():
                subject = "the potential or force" if name == "force" else f"`{name}`"
                return f"{subject} gives other values"
        return None


def _coefficients(model: BoundModel) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for name, value in model.coefficients.given.items():
        if isinstance(value, Linear):
            values = value.scale if value.matrix is None else value.matrix[0]
            kind = "hash" if value.matrix is None else "matrix hash"
            settings[name] = values.item() if values.numel() == 1 else f"{kind} {digest(values)}"
    return settings


def _functions(model: Model) -> dict[str, Probed]:
    if not isinstance(model, BoundModel):

        def kick(t: Tensor, y: Tensor) -> Tensor:
            return model.g_prod(
                t, y, probe_values(y.new_empty(len(y), model.channels.count), seed=0)
            )

        return {"f": model.f, "g": kick}
    layout = model.layout

    def of_state(function: Any) -> Probed:
        return lambda t, y: function(t, layout.q_of(y), layout.p_of(y))

    def of_time(schedule: Any) -> Probed:
        return lambda t, y: tensors_of(schedule.read(t))[-1]

    def of_position(function: Any) -> Probed:
        return lambda t, y: tensors_of(function(t, layout.q_of(y)))[-1]

    additions = {"extra_force": model.extra_force, "integrals": model.integrand}
    return {
        "force": lambda t, y: model.field(t, layout.q_of(y)),
        **{name: of_state(x) for name, x in additions.items() if x is not None},
        **{name: of_time(x) for name, x in model.coefficients.schedules.items()},
        **{name: of_position(x) for name, x in model.coefficients.of_position.items()},
    }


def _probe(function: Probed, y0: Tensor, dt: float) -> Tensor:
    """For fixed points around `y0`: a weighted sum of the values, and the sum of their sizes."""

    def sums(index: int, distance: float) -> list[float]:
        t = y0.new_tensor(dt * (2.0 ** (index % 64 / 2) - 1))
        try:
            with filtered("ignore"):
                values = on_host(function(t, y0 + distance * probe_values(y0, index)))
        except Exception:
            # A function may refuse a point that we made up; that says nothing about the run.
            return [0.0, 0.0]
        terms = values.nan_to_num(0.0, 0.0, 0.0) * (2 + probe_values(values, seed=-1))
        size = terms.abs().sum().item()
        return [terms.sum().item(), size] if math.isfinite(size) else [0.0, 0.0]

    extent, random = 3 * (y0.abs().max().item() or 1.0), RandomState(y0.device)
    points = list(enumerate([0.0, *_DISTANCES, *[extent] * _POINTS_NEARBY]))
    rows = torch.tensor(
        [sums(*x) for x in (*points, points[-1])], dtype=torch.float64, device="cpu"
    )
    random.restore()
    # The values of a random function cannot be recognised again.
    is_random = (rows[-1] - rows[-2]).abs().max() > torch.finfo(y0.dtype).eps ** 0.75 * rows[-1, 1]
    return rows[:-1] * ~is_random
