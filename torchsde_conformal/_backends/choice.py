"""Picking the fastest back end that can serve a run."""

from collections.abc import Callable
from typing import NamedTuple

from .._containers import tensors_of
from .._model.probing import RandomState
from .._modes import is_transformed, retain_saved_tensors
from . import inductor, native
from .compiled.backend import Compiled, Kernel
from .compiled.step import TracedStep, trace_step
from .compiled.verification import verify
from .eager import Eager
from .interface import Backend, Task, Unsupported

_KERNELS: dict[str, Callable[[TracedStep], Kernel]] = {
    "native": native.kernel_for,
    "inductor": inductor.kernel_for,
}


class Choice(NamedTuple):
    backend: Backend
    passed_over: dict[str, str]  # why each faster one was unfit
    is_compiled: bool = False


def choose_backend(task: Task) -> Choice:
    like = tensors_of(task.state)[0]
    before, reasons = RandomState(like.device), dict[str, str]()
    with retain_saved_tensors(saved=False):
        backend = _first_fit(task, ["native"], {}) if task.observer is not None else None
        # An observer that fits no kernel can still read a kernel's outputs.
        if backend is None:
            backend = _first_fit(task._replace(observer=None), list(_KERNELS), reasons)
            if backend is not None:
                backend.observer = task.observer
    if backend is not None:
        return Choice(backend, reasons, is_compiled=True)
    before.restore()
    return Choice(Eager(task.stepper, like, task.observer), reasons)


def _first_fit(task: Task, names: list[str], reasons: dict[str, str]) -> Compiled | None:
    step = None
    for name in names:
        try:
            if is_transformed():
                raise Unsupported("torch.func and forward mode cannot see into a kernel")
            step = step or trace_step(task)
            backend = Compiled(name, step, _KERNELS[name](step))
            if task.check:
                verify(backend, task)
            return backend
        except Exception as error:
            # If the fault is in the user's function, the eager run will raise it again.
            reasons[name] = str(error) if isinstance(error, Unsupported) else _failure(error)
            if step is None:
                reasons |= dict.fromkeys(names, reasons[name])
                break
    return None


def _failure(error: Exception) -> str:
    cause = getattr(error, "inner_exception", error)  # torch's compiler wraps its own
    first_line = str(cause).strip().partition("\n")[0]
    return f"compilation failed with {type(cause).__name__}: {first_line}"
