"""Putting a scheme on a model: choosing its solve, and checking what it will rely on."""

import torch
from torch import Tensor

from .._checks import check_field
from .._containers import tensors_of
from .._model.bound import BoundModel
from .._modes import is_transformed, retain_saved_tensors, untransformed
from .._schemes import systems
from .._schemes.integrator import Integrator
from .._schemes.scheme import Scheme
from .options import Options


def integrator_for(model: BoundModel, scheme: Scheme, t0: float, options: Options) -> Integrator:
    system = None
    if scheme.is_implicit:
        with torch.no_grad():
            inverse_mass, d = model.coefficients.at(t0).inverse_mass, model.layout.dimension
        system = systems.choose(
            inverse_mass, d, model.promise, options.linear_solver, options.compile
        )
    return Integrator(scheme, model, system)


def check_model(
    model: BoundModel, y: Tensor, span: tuple[float, float], scheme: Scheme | None = None
) -> Tensor | None:
    """Refuse a function whose derivatives a run needs and autograd would miss.

    Without `scheme`, the run is by one of torchsde's own methods. Returns the force at the start,
    if the scheme needs it and the check has found it on the way.
    """
    is_implicit = scheme is not None and scheme.is_implicit
    may_train = scheme is not None and torch.is_grad_enabled()
    is_training = scheme is not None and is_transformed()
    is_tracked = is_training or (may_train and y.requires_grad)
    with untransformed(), retain_saved_tensors(saved=False):
        is_training = is_training or (may_train and _has_other_gradients(model, span[0], y))
        start = later = None
        if model.field.is_driven:
            start = model.time_like.new_tensor(span[0])
            later = model.time_like.new_tensor(span[0] + 0.618 * (span[1] - span[0]))
        return check_field(
            model.field,
            (start, later),
            model.layout.q_of(y.detach()),
            owner=model.source,
            derivatives=0 if scheme is None else scheme.derivatives,
            is_training=is_training,
            solves_each_path=is_implicit,
            promise=model.promise if is_implicit else None,
            wants_force=scheme is not None and scheme.reuses_force and not is_tracked,
        )


def _has_other_gradients(model: BoundModel, t: float, y: Tensor) -> bool:
    """Whether a gradient will pass through the force to something other than its own tensors."""
    if y.requires_grad:
        return True
    if model.coefficients.fingerprint is None:
        given = tensors_of(tuple(model.coefficients.given_at(t).values()))
        if any(x.requires_grad for x in given):
            return True
    if model.extra_force is None:
        return False
    q, p, _ = model.layout.split(y.clone())
    return model.extra_force(model.time_like.new_tensor(t), q, p).requires_grad
