"""The thorough look at a function that has shown something new."""

import contextlib
from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.field import Field, Time
from .differences import Differences
from .jet import Derivative, jet
from .points import direction, may_leave_domain, points_around
from .promises import check_paths_are_apart, check_promise
from .watched_call import WatchedCall


@dataclass(frozen=True)
class Inspection:
    field: Field
    times: tuple[Time, Time]
    q: Tensor
    solves_each_path: bool
    promise: str | None
    may_train: bool

    def of(self, first: WatchedCall) -> None:
        self._check_call(first, self.times if self.field.is_driven else self.times[:1])
        if self.field.is_driven and first.watch.reads_values:  # so it may branch on the time
            later = None
            with contextlib.suppress(RuntimeError, LookupError, StopIteration):
                later = WatchedCall(self.field, self.times[1], self.q, first.needs, self.may_train)
            if later is not None:
                self._check_call(later, () if first.watch.may_hide else self.times[1:])
        if self.promise is not None:
            check_promise(self.promise, self.field, self.times, self.q)

    def _check_call(self, call: WatchedCall, times: tuple[Time, ...]) -> None:
        if call.needs.order == 0:
            return
        self._check_graph(call)
        trained = call.trained_through_custom_functions()
        call.drop_graph()
        if not (times and call.watch.may_hide and self._repeats(call)):
            return
        dtypes = (x for x in (self.q.dtype, *call.watch.dtypes) if x.is_floating_point)
        eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        for t in times:
            differences = Differences(self.field, call.needs, t, self.q, eps, trained)
            differences.check_positions()
            # A parameter that the user detaches somewhere is meant to have no gradient there.
            if trained and not call.watch.stops_a_gradient:
                differences.check_parameters()

    def _check_graph(self, call: WatchedCall) -> None:
        """What can be learnt without calling the function again, unless there is a fault."""
        way, weights = direction(self.q, seed=1), direction(self.q, seed=2)
        derivatives = jet(call.value, call.point, way, weights, call.needs)
        if self.solves_each_path:
            force = derivatives[call.needs.is_potential].value
            check_paths_are_apart(self.field, call.t, force, call.point)
        is_broken = _not_finite(derivatives)
        # The start may be the one singular point, as for |q| at 0, and the run may never see it.
        for centre, _ in points_around(self.q):
            if not is_broken.any():
                return
            with may_leave_domain():
                point = centre.requires_grad_()
                nearby = jet(self.field.evaluate(call.t, point), point, way, weights, call.needs)
                is_broken &= ~torch.stack([x.slope.isfinite().all(-1) for x in nearby])
            if (centre - self.q).abs().max() > self.q.abs().max() > 0:
                break
        if is_broken.any():
            order, path = is_broken.nonzero()[0].tolist()
            raise call.needs.not_finite(order + 1, path)

    def _repeats(self, call: WatchedCall) -> bool:
        """Differences say nothing about a function with a memory or a generator of its own."""
        with may_leave_domain():
            again = self.field.evaluate(call.t, self.q.detach().requires_grad_()).detach()
            slack = torch.finfo(self.q.dtype).eps ** 0.5 * again.nan_to_num(0, 0, 0).abs().max()
            return not ((again - call.value).abs() > slack).any()
        return False


def _not_finite(derivatives: list[Derivative]) -> Tensor:
    """For each order and path, whether a finite quantity has a slope that is not."""
    finite = [(x.value.isfinite().all(-1), x.slope.isfinite().all(-1)) for x in derivatives]
    return torch.stack([value & ~slope for value, slope in finite]) & finite[0][0]
