"""One watched call before each run, and a thorough look whenever that shows something new."""

import torch
from torch import Tensor

from .._model.field import Field, Time
from .._modes import UNCHANGED
from .effects import RandomState, calls_in_0_1_0, restoring
from .inspection import Inspection
from .memo import Pass, passes_of, zeros_among
from .needs import Needs
from .watched_call import WatchedCall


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
    wants_force: bool = False,
) -> Tensor | None:
    """Refuse a function that lacks a derivative which the run needs, or breaks its promise.

    Args:
        times: The start, and a later time of the run.
        q: The start, detached.
        owner: The user's model. What has passed is remembered for as long as it lives.
        derivatives: How many derivatives of the force a step takes.
        is_training: Whether gradients are on and the start or a coefficient requires one.
        wants_force: Whether to return `field` at the start, if that saves a call.
    """
    if q.numel() == 0:
        return None
    q, may_train = q.clone() if q.is_inference() else q, torch.is_grad_enabled()
    needs = Needs(field.name, field.is_potential, derivatives, is_training)
    passes = passes_of(owner, field.function if field.source is None else field.source)
    before = RandomState(q.device)
    with UNCHANGED if may_train else torch.enable_grad():
        if needs.order == 0 and not (passes and may_train):
            # A force from outside torch may not accept a q that requires a gradient.
            if not (field.evaluate(times[0], q.clone()).requires_grad and may_train):
                return None
            if before.has_changed:
                before.restore()
        call = WatchedCall(field, times[0], q, needs, may_train)
        circumstances = (call.outline, q.shape, q.dtype, q.device, solves_each_path, promise)
        record = passes.get(circumstances)
        if record is not None and not record.covers(call.watch.factors):
            record = None
        # On another device, comparing two forces would make it wait.
        wants_force &= q.is_cpu and not (may_train and call.has_other_leaves)
        if wants_force and record is not None and record.repeats:
            return call.force()

        after = RandomState(q.device) if before.has_changed else None
        if record is None:
            zeros, repeatable = zeros_among(call.watch.factors), field
            if after is not None:
                repeatable = field._replace(function=before.before_each_call(field.function))
            demands = solves_each_path, promise, may_train
            with restoring(call.watch.held):
                Inspection(repeatable, times, q.clone(), *demands).of(call)
            depends_on_values = call.watch.may_hide or solves_each_path or promise is not None
            passes[circumstances] = Pass(zeros if depends_on_values else {})
        elif wants_force and after is None and record.repeats is None:
            # A function with a memory, as for a new minibatch each time, must get both calls.
            force = field(times[0], q)
            record.repeats = torch.equal(force, call.force()) if force.any() else None
            return force

        if after is not None:
            after.restore()
            for _ in range(calls_in_0_1_0(call.needs, call.watch, q, promise is not None) - 1):
                field(times[0], q)
    return None
