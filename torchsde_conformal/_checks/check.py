"""One watched call before each run, and a thorough look whenever that shows something new."""

import contextlib
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from .._model.field import Field, Time
from .._model.graphs import graph_nodes
from .differences import Differences
from .effects import RandomState, calls_in_0_1_0, restoring
from .jet import Derivative, jet
from .memo import Memo, zeros_among
from .needs import Needs
from .points import direction, may_leave_domain, points_around
from .promises import check_paths_are_apart, check_promise
from .watch import Watch


def check_field(
    field: Field,
    times: tuple[Time, Time],
    q: Tensor,
    *,
    owner: object,
    derivatives: int = 0,
    is_training: bool = False,
    solves_each_path: bool = False,
    promise: str | None = None,
) -> None:
    """Refuse a function that lacks a derivative which the run needs, or breaks its promise.

    Args:
        times: The start, and a later time of the run.
        owner: The user's model. What has passed is remembered for as long as it lives.
        derivatives: How many derivatives of the force a step takes.
        is_training: Whether gradients are on and the start or a coefficient requires one.
    """
    if q.numel() == 0:
        return
    q, may_train = q.detach().clone(), torch.is_grad_enabled()
    needs = Needs(field.name, field.is_potential, derivatives, is_training)
    memo = Memo(owner, field.function if field.source is None else field.source)
    before = RandomState(q.device)
    with torch.enable_grad():
        if needs.order == 0 and (memo.is_empty or not may_train):
            # A force from outside torch may not accept a q that requires a gradient.
            if not (field.evaluate(times[0], q.clone()).requires_grad and may_train):
                return
            if before.has_changed:
                before.restore()
        call = _WatchedCall(field, times[0], q, needs, may_train)
        after = RandomState(q.device) if before.has_changed else None
        repeatable = field
        if after is not None:
            repeatable = replace(field, function=before.before_each_call(field.function))

        circumstances = (call.outline, q.shape, q.dtype, q.device, solves_each_path, promise)
        if not memo.has_passed(circumstances, call.watch.factors):
            zeros = zeros_among(call.watch.factors)
            inspection = _Inspection(repeatable, times, q, solves_each_path, promise, may_train)
            with restoring(call.watch.held):
                inspection.of(call)
            depends_on_values = call.watch.may_hide or solves_each_path or promise is not None
            memo.add(circumstances, zeros if depends_on_values else {})

        if after is not None:
            after.restore()
            for _ in range(calls_in_0_1_0(call.needs, call.watch, q, promise is not None) - 1):
                field(times[0], q)


class _WatchedCall:
    def __init__(self, field: Field, t: Time, q: Tensor, needs: Needs, may_train: bool) -> None:
        self.t, self.watch, self.point = t, Watch(), q.detach().requires_grad_()
        watched = replace(field, function=self.watch.around(field.function))
        try:
            self.value = watched.evaluate(t, self.point)
        except RuntimeError as error:
            if "numpy() on Tensor that requires grad" in str(error):
                raise needs.cut_off(1) from error
            raise
        has_graph = self.value.requires_grad
        self.nodes = graph_nodes(get_gradient_edge(self.value).node) if has_graph else []
        leaves = (node.variable for node in self.nodes if hasattr(node, "variable"))
        holds_trained = any(x is not self.point and not self.watch.has_made(x) for x in leaves)
        self.needs = needs._replace(is_training=needs.is_training or (may_train and holds_trained))

    @property
    def outline(self) -> tuple[object, ...]:
        """What the call did, leaving out the values and how often, which change in any training."""
        watch = self.watch
        kinds = frozenset(node.name() for node in self.nodes)
        parts = frozenset(watch.names), frozenset(watch.zero_arguments), frozenset(watch.dtypes)
        return self.needs, kinds, watch.may_hide, *parts

    def trained_through_custom_functions(self) -> list[Tensor]:
        if not (self.needs.is_training and self.watch.saw_custom_function):
            return []
        nodes = set(self.nodes)
        return [
            x for x in self.watch.held if x.requires_grad and get_gradient_edge(x).node in nodes
        ]

    def drop_graph(self) -> None:
        self.value, self.nodes = self.value.detach(), []
        self.watch.release()


@dataclass(frozen=True)
class _Inspection:
    field: Field
    times: tuple[Time, Time]
    q: Tensor
    solves_each_path: bool
    promise: str | None
    may_train: bool

    def of(self, first: _WatchedCall) -> None:
        self._check_call(first, self.times if self.field.is_driven else self.times[:1])
        if self.field.is_driven and first.watch.reads_values:  # so it may branch on the time
            later = None
            with contextlib.suppress(RuntimeError, LookupError, StopIteration):
                later = _WatchedCall(self.field, self.times[1], self.q, first.needs, self.may_train)
            if later is not None:
                self._check_call(later, () if first.watch.may_hide else self.times[1:])
        if self.promise is not None:
            check_promise(self.promise, self.field, self.times, self.q)

    def _check_call(self, call: _WatchedCall, times: tuple[Time, ...]) -> None:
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

    def _check_graph(self, call: _WatchedCall) -> None:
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

    def _repeats(self, call: _WatchedCall) -> bool:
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
