"""Choosing the fastest back end that can serve a run, and reusing its kernel.

Each call traces the user's functions once: the probe. If an earlier probe did the same operations,
its kernel serves again, with this probe's tensors. Otherwise the whole step is traced, its kernel
is found or built, and it is verified.
"""

import functools
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._containers import LRUCache, mapped, tensors_of
from .._model.calls import RandomState, intercepted, is_raised_by_model
from .._modes import is_transformed, retain_saved_tensors
from .._tracing import Trace, TracedOp, Unsupported, View, replaced_views
from . import inductor, native
from .compiled import SHIFT, Compiled, verify
from .interface import Backend, Eager, Task
from .step import Constants, Kernel, Signature, TracedStep, flat_storage, observed, trace_step

# Each has `build(step)`, and `settings()` for all else that its kernels depend on.
_COMPILERS: dict[str, Any] = {"native": native, "inductor": inductor}

# By a step's key, its kernel or why it has none, since even that may take seconds to find out.
_kernels: LRUCache[list[Kernel | str]] = LRUCache(64)
_plans: LRUCache[list["_Plan"]] = LRUCache(64)  # by a probe's key


class Choice(NamedTuple):
    backend: Backend
    passed_over: dict[str, str]  # why each faster one was unsuitable
    is_compiled: bool = False


def choose_backend(task: Task) -> Choice:
    like = tensors_of(task.state)[0]
    before, reasons = RandomState(like.device), dict[str, str]()
    with retain_saved_tensors(saved=False):
        backend = _compile(task, ["native"], {}) if task.observer is not None else None
        # An observer that fits no kernel can still read a kernel's outputs.
        if backend is None:
            backend = _compile(task._replace(observer=None), list(_COMPILERS), reasons)
            if backend is not None:
                backend.observer = task.observer
    if backend is not None:
        return Choice(backend, reasons, is_compiled=True)
    before.restore()
    return Choice(Eager(task.stepper, like, task.observer), reasons)


def _compile(task: Task, names: list[str], reasons: dict[str, str]) -> Compiled | None:
    """Use the first of `names` that can serve, and say in `reasons` why the others cannot."""
    try:
        if is_transformed():
            raise Unsupported("torch.func and forward mode cannot see into a kernel")
        if task.stepper.uncompilable is not None:
            raise Unsupported(task.stepper.uncompilable)
        probe = _Probe(task)
        settings: Any = tuple((name, _COMPILERS[name].settings()) for name in names)
        slot = _plans.get((probe.key, settings), list)
        if slot and (backend := slot[0].backend_for(task, probe)) is not None:
            reasons |= slot[0].passed_over
            return backend
        step, calls = _traced_step(task)
    except Unsupported as reason:
        reasons |= dict.fromkeys(names, str(reason))
        return None
    for name in names:
        try:
            kernel, captured = _kernel_for(name, step), list(step.trace.captured)
            parts = step.signature, step.constants(kernel), step.trained, captured
            backend = Compiled(name, task, kernel, *parts)
            is_verified = slot and slot[0].kernel is kernel and slot[0].has_seen(probe)
            if task.check and not is_verified:
                verify(backend, step, task)
        except Unsupported as reason:
            reasons[name] = str(reason)
        else:
            binding = _binding(step, kernel, probe) if probe.covers(step, calls) else None
            slot[:] = [_Plan(name, dict(reasons), kernel, step.signature, binding, probe.objects)]
            return backend
    return None


def _kernel_for(name: str, step: TracedStep) -> Kernel:
    compiler = _COMPILERS[name]
    slot = _kernels.get((name, compiler.settings(), step.key), list)
    if not (slot and (isinstance(slot[0], str) or slot[0].fits(step.constants(slot[0])))):
        try:
            slot[:] = [compiler.build(step, *slot)]
        except Unsupported as reason:
            slot[:] = [str(reason)]
    if isinstance(slot[0], str):
        raise Unsupported(slot[0])
    return slot[0]


class _UserCall(NamedTuple):
    """What one of the user's functions did, in a form that two traces can compare."""

    name: str
    operations: tuple[Any, ...]
    captured: set[int]  # by id
    exported: set[int]  # in its own trace


def _noting(trace: Trace, calls: list[_UserCall]) -> Any:
    """A context in which each call of a user's function is added to `calls`."""

    def noted(name: str, function: Callable[..., Any], *args: Any) -> Any:
        first, exported = len(trace.calls), set(trace.exported)
        value = function(*args)
        operations = tuple(
            (x.operation, replaced_views(lambda view: view.shape, (x.args, x.keywords)))
            for x in trace.calls[first:]
            if x.name != "detach"  # which autograd adds when it saves a tensor
        )
        read = {x for flow in trace.flows[first:] for x in flow.reads}
        captured = {id(x) for x, view in trace.captured.items() if view.storage in read}
        calls.append(_UserCall(name, operations, captured, trace.exported - exported))
        return value

    return intercepted(lambda name, function: functools.partial(noted, name, function))


def _traced_step(task: Task) -> tuple[TracedStep, list[_UserCall]]:
    block = task.step_at(0.0)
    given = tensors_of((task.state, block.inputs, block.noise))
    may_skip_backward = not (torch.is_grad_enabled() and any(x.requires_grad for x in given))
    for shift in (SHIFT, 0.0):  # the start may lie on the edge of the model's domain
        try:
            for is_tracked in (False, True) if may_skip_backward else (True,):
                trace, calls = Trace(for_kernel=True), list[_UserCall]()
                with _noting(trace, calls):
                    if (step := trace_step(task, trace, is_tracked, shift)) is not None:
                        return step, calls
        except Exception as error:
            reason = _as_reason(error)
    raise reason


def _as_reason(error: Exception) -> Unsupported:
    """The eager run will raise a model's error again, unless only tracing causes it."""
    if isinstance(error, Unsupported) or not is_raised_by_model(error):
        raise error
    message = str(error).strip().partition("\n")[0].rstrip(".")
    return Unsupported(f"the model raised {type(error).__name__} while it was traced: {message}")


class _Probe:
    """A trace of each of the user's functions, or of a whole step if the stepper has no key."""

    def __init__(self, task: Task) -> None:
        stepper, state, block = task.stepper, task.state, task.step_at(0.0)
        self.task, self.is_whole, is_tracked = task, stepper.key is None, torch.is_grad_enabled()

        def form(x: Tensor) -> Any:
            return x.shape[1:], x.dtype, is_tracked and x.requires_grad

        given, trace = (state, block.inputs, tuple(tensors_of(block.noise))), stepper.recorded
        if trace is None or task.observer is not None or not _can_serve(trace, given):
            trace = self._recorded(Trace(for_kernel=True))
        like, self.trace = tensors_of(state)[0], trace
        self.key: Any = (
            (type(stepper), stepper.key, stepper.noise[1:], type(block.noise), task.stepwise),
            (len(like), like.device, mapped(form, given), is_tracked, task.check),
            (task.observer is None, trace.for_kernel, trace.fingerprint),
        )

    def _recorded(self, trace: Trace) -> Trace:
        task, stepper, state = self.task, self.task.stepper, self.task.state
        inputs, like = mapped(lambda x: x[0], task.step_at(0.0).inputs), tensors_of(state)[0]
        try:
            if self.is_whole:
                channels, intervals, needs_area = stepper.noise
                W = like.new_zeros(
                    intervals, len(like), len(channels.used or range(channels.count))
                )
                arguments = state, inputs, W, W.clone() if needs_area else None
                state = trace.run(lambda *_: stepper.step(*arguments), *tensors_of(arguments))
            else:
                stepper.record(trace, state, inputs)
            if self.is_whole or task.observer is not None:
                trace.run(lambda *_: observed(task, stepper.output(state)), *tensors_of(task.state))
        except Exception as error:
            raise _as_reason(error) from None
        return trace

    @property
    def objects(self) -> list[Callable[[], Any]]:
        """Weak references to the model and to what it captured."""
        return [_reference(x) for x in self._objects()]

    def is_of(self, objects: list[Callable[[], Any]]) -> bool:
        return all(x is known() for x, known in zip(self._objects(), objects, strict=True))

    def _objects(self) -> Iterator[Any]:
        yield self.task.stepper.source
        yield from self.trace.captured

    def repeats(self) -> bool:
        """A function with a memory, as for a new minibatch each time, shows it in a second call."""
        again = self._recorded(Trace(for_kernel=self.trace.for_kernel))
        is_same = [*map(id, again.captured)] == [*map(id, self.trace.captured)]
        return is_same and again.fingerprint == self.trace.fingerprint

    def covers(self, step: TracedStep, calls: list[_UserCall]) -> bool:
        """Whether the step depends on the model only through what this probe shows."""
        trace, own = step.trace, list[_UserCall]()
        # Python code in a backward pass may use numbers that no forward call shows.
        if self.trace.has_hooks or self.trace.read_by_custom_code:
            return False
        with _noting(again := Trace(for_kernel=True), own):
            self._recorded(again)
        if not (self.repeats() and set(step.trained) <= set(self.trace.captured)):
            return False
        if self.is_whole:
            shown = {x.untyped_storage() for x in self.trace.captured}
            is_shown = all(x.untyped_storage() in shown for x in trace.captured)
            return is_shown and len(trace.exported) == len(self.trace.exported)
        exported = set().union(*(x.exported for x in calls))
        return trace.exported <= exported and all(x[:3] in [y[:3] for y in own] for x in calls)


def _can_serve(trace: Trace, given: Any) -> bool:
    """Whether a stepper's own trace shows all that a probe would, autograd's graph included."""
    is_tracked = any(x.requires_grad for x in (*tensors_of(given), *trace.captured))
    needs_graph = is_tracked and torch.is_grad_enabled()
    return not (trace.obstacle or trace.exported) and (trace.has_graph or not needs_graph)


def _reference(x: Any) -> Callable[[], Any]:
    return weakref.ref(x) if type(x).__weakrefoffset__ else lambda: None


class _Binding(NamedTuple):
    """How to get a kernel's constants and trained tensors from a later probe."""

    captured: dict[int, int]  # for storages of the step, those of the probe
    fixed: Constants  # those that the probe's key determines
    calls: list[TracedOp]  # which compute the others, such as `raw.exp()`
    trained: list[int]  # places among the probe's captured tensors

    @torch.no_grad()
    def constants(self, probe: Trace, device: torch.device) -> Constants:
        flat = self.fixed | {k: flat_storage(probe.storages[x]) for k, x in self.captured.items()}

        def tensor(view: View) -> Tensor:
            return view.of(flat[view.storage])

        def like(view: View) -> Tensor:  # for a factory such as `zeros_like`
            return torch.empty_strided(view.shape, view.strides, dtype=view.dtype, device=device)

        for call in self.calls:
            args, keywords = replaced_views(
                tensor if call.reads else like, (call.args, call.keywords)
            )
            results = call.operation(*args, **dict(keywords))
            results = results if isinstance(results, tuple | list) else [results]
            pairs = zip(call.results, results, strict=True)
            flat |= {view.storage: flat_storage(x) for view, x in pairs if view}
        return flat


def _binding(step: TracedStep, kernel: Kernel, probe: _Probe) -> _Binding:
    trace = step.trace
    numbers = {x.untyped_storage(): view.storage for x, view in probe.trace.captured.items()}
    captured = {
        view.storage: numbers[x.untyped_storage()]
        for x, view in trace.captured.items()
        if x.untyped_storage() in numbers
    }
    needed, calls = kernel.reads & trace.reached_from(*captured), []
    for call, flow in zip(reversed(trace.calls), reversed(trace.flows), strict=True):
        if not needed.isdisjoint(flow.writes):
            calls.append(call)
            needed |= set(flow.reads)
    fixed = (kernel.reads - needed) | (needed & trace.outside) - set(captured)
    places = {x: place for place, x in enumerate(probe.trace.captured)}
    return _Binding(
        {k: x for k, x in captured.items() if k in needed},
        {k: flat_storage(trace.storages[k]) for k in fixed},
        calls[::-1],
        [places[x] for x in step.trained],
    )


@dataclass
class _Plan:
    """A verified kernel. It keeps none of the model's tensors alive."""

    name: str
    passed_over: dict[str, str]
    kernel: Kernel
    signature: Signature
    binding: _Binding | None  # without one, each call traces the whole step
    objects: list[Callable[[], Any]]  # of the last probe

    def has_seen(self, probe: _Probe) -> bool:
        if not (probe.is_of(self.objects) or probe.repeats()):
            return False
        self.objects = probe.objects
        return True

    def backend_for(self, task: Task, probe: _Probe) -> Compiled | None:
        if self.binding is None or probe.trace.has_hooks or not self.has_seen(probe):
            return None
        constants = self.binding.constants(probe.trace, tensors_of(task.state)[0].device)
        captured = list(probe.trace.captured)
        if not self.kernel.fits(constants):
            return None
        trained = [captured[place] for place in self.binding.trained]
        return Compiled(self.name, task, self.kernel, self.signature, constants, trained, captured)
