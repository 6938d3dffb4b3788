"""The one time loop."""

import bisect
import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._backends.choice import Choice, choose_backend
from .._backends.eager import Eager
from .._backends.interface import Block, Observer, Task
from .._containers import mapped, tensors_of
from .._model.bound import BoundModel
from .._model.field import Time
from .._modes import retain_saved_tensors
from .._noise.increments import Cells, Increments
from .._schemes.integrator import Weights
from .._schemes.scheme import Scheme, State
from .._warnings import warn
from .assembly import check_model, integrator_for
from .health import Monitor, Refuted
from .noise import Brownian, fresh_seed, noise_for
from .options import Options
from .outputs import Outputs
from .timeline import Span, Timeline
from .weights import Weigher

# A block's times and outputs are held beside the result.
_LONGEST_TIMED_BLOCK = 2**16
_KEPT_ELEMENTS = 2**22
_NOTHING, _FIRST = np.zeros(0, dtype=np.int64), np.ones(1, dtype=np.int64)

_warned_of_running_eagerly: weakref.WeakSet[Any] = weakref.WeakSet()


class Run:
    """A scheme on a model, with its steps, its noise and its back end.

    Any part of it can be solved, or solved again, from the state at that part's start. Build and
    drive it inside `solver_modes`.
    """

    def __init__(
        self,
        model: BoundModel,
        scheme: Scheme,
        y0: Tensor,
        timeline: Timeline,
        brownian: Brownian | None,
        options: Options,
        observer: Observer | None = None,
    ) -> None:
        self.scheme, self.timeline, self.options = scheme, timeline, options
        self.observer, self._is_training = observer, torch.is_grad_enabled()
        self._checked_start: tuple[Tensor, Tensor] | None = None  # a state, and its force
        self._assemble(model, y0, brownian)

    @property
    def model(self) -> BoundModel:
        return self.integrator.model

    def solve(self, y: Tensor, first: int, stops: Sequence[int]) -> tuple[Tensor, State]:
        """Go from `y`, the state after `first` steps, and report what goes wrong.

        Returns the outputs after each of the increasing step numbers `stops`, and the last state.
        """
        steps = range(first, stops[-1])
        while True:
            state = self.start(y, first)
            replay = self._carry if self.options.check else None
            monitor = Monitor(self.integrator, self.timeline, steps, state, replay)
            try:
                if self.options.progress:
                    with self._progress(len(steps), monitor.watch) as watch:
                        end, outputs = self._advance(state, first, stops, watch, y)
                else:
                    end, outputs = self._advance(state, first, stops, monitor.watch, y)
            except Refuted as refutation:
                with torch.set_grad_enabled(self._is_training):
                    self._assemble(refutation.better_model(), y, self._source)
                continue
            monitor.report(end)
            return outputs, end

    def replay(self, y: Tensor, first: int, stops: Sequence[int]) -> Tensor:
        """The outputs of `solve`, with nothing watched."""
        return self._advance(self.start(y, first), first, stops, None, y)[1]

    def rehearse(self, y0: Tensor) -> None:
        """Take the first step eagerly, for someone who watches the user's functions."""
        span = self.timeline.span(0, 1)
        block = self._block(span, self._weigher.of(span), _FIRST)
        self._eager.backend.advance(self.start(y0, 0), block)

    def first_noise(self) -> Cells | Increments:
        return self._noise.of(self.timeline.span(0, 1))

    def choice_at_start(self, y0: Tensor) -> Choice:
        window, weights = next(self._weigher.windows(0, self.timeline.total))
        return self._choice_for(self.start(y0, 0), window, weights)

    def start(self, y: Tensor, first: int) -> State:
        known, self._checked_start = self._checked_start, None
        force = known[1] if known is not None and known[0] is y and first == 0 else None
        t = self.times(np.array(first)) if self.integrator.nodes else None
        with retain_saved_tensors(saved=torch.is_grad_enabled()):
            return self.integrator.start(t, y, force)

    def times(self, steps: np.ndarray) -> Time:
        if not self.integrator.nodes:
            return None
        return self.model.time_like.new_tensor(self.timeline.time_at(steps))

    def reroute(self, brownian: Brownian, timeline: Timeline | None = None) -> None:
        """Go on with other noise, and perhaps other steps. Nothing is checked again."""
        if timeline is not None:
            self.timeline, self._weigher = timeline, Weigher(self.integrator, timeline, self._y)
        self._listen_to(brownian)

    def _listen_to(self, source: Brownian | int | Tensor) -> None:
        self._source, run = source, (self.model.channels, self.scheme, self.timeline, self._y)
        self._noise = noise_for(source, *run, is_compiled=self.options.compile)

    def _assemble(self, model: BoundModel, y: Tensor, source: Any) -> None:
        timeline, self._y = self.timeline, y.detach()
        self.integrator = integrator_for(model, self.scheme, timeline.knots[0], self.options)
        self._weigher = Weigher(self.integrator, timeline, self._y)
        span = timeline.knots[0], timeline.knots[-1]
        force = check_model(model, y, span, self.scheme) if self.options.check else None
        self._checked_start = None if force is None else (y, force)
        self._listen_to(fresh_seed() if source is None else source)
        self._choices: dict[Any, Choice] = {}
        self._eager = Choice(Eager(self.integrator, y.shape[0], self.observer), {})

    def _choice_for(self, state: State, window: Span, weights: Weights) -> Choice:
        """A kernel serves one form of input, and a schedule may return another at a later time."""
        if not self.options.compile:
            return self._eager
        # Asking a Brownian motion for later noise first could change its path.
        noise = self._noise.of(self.timeline.span(window.first, 1))

        def step_at(place: float) -> Block:
            span = self.timeline.span(window.first + int(place * (window.count - 1)), 1)
            return Block(1, _part(weights, window, span), self._node_times(span), noise, _FIRST)

        stepwise = tuple(len(x) > 1 for x in tensors_of(weights))
        tracked = [x.requires_grad for x in tensors_of((weights, noise))]
        is_tracked = torch.is_grad_enabled() and (
            any(x.requires_grad for x in tensors_of(state)),
            *tracked,
        )
        key = type(noise), stepwise, is_tracked, *(x.shape[1:] for x in tensors_of(weights))
        if key not in self._choices:
            task = Task(
                self.integrator, self.observer, state, step_at, stepwise, self.options.check
            )
            self._choices[key] = choose_backend(task)
        return self._choices[key]

    def _advance(
        self,
        state: State,
        first: int,
        stops: Sequence[int],
        watch: Callable[[int, State], None] | None = None,
        y: Tensor | None = None,
    ) -> tuple[State, Tensor]:
        """Without `y`, from which `state` was made, no outputs are kept."""
        outputs, keeps = Outputs(len(stops)), y is not None
        if y is not None and stops[0] == first:
            start = y[None] if len(stops) > 1 and self.observer is None else y[None].clone()
            outputs.add(start if self.observer is None else self.observer(start))
        for window, weights in self._weigher.windows(first, stops[-1]):
            done, end = window.first, window.first + window.count
            choice = self._choice_for(state, window, weights)
            if self.options.compile and not choice.is_compiled:
                if watch is not None and self.model.audited is not None:
                    raise Refuted(self.model.audited)
                self._warn_of_eager(choice)
            while done < end:
                span = self._next_span(done, min(end - done, choice.backend.length), stops)
                keep = _within(stops, span) if keeps else _NOTHING
                block = self._block(span, _part(weights, window, span), keep)
                with retain_saved_tensors(saved=torch.is_grad_enabled()):
                    state, kept = choice.backend.advance(state, block)
                if len(keep):
                    outputs.add(kept)
                done += span.count
                if watch is not None:
                    watch(done, state)
        return state, outputs.result() if keeps else state.q

    def _carry(self, state: State, first: int, last: int) -> State:
        return self._advance(state, first, [last])[0]

    def _next_span(self, first: int, count: int, stops: Sequence[int]) -> Span:
        count = int(min(count, self._noise.longest))
        if self.integrator.nodes:
            count = min(count, _LONGEST_TIMED_BLOCK)
        too_many = bisect.bisect_right(stops, first) + _KEPT_ELEMENTS // self._y.numel()
        if too_many < len(stops):
            count = min(count, stops[too_many] - first)
        return self.timeline.span(first, count)

    def _block(self, span: Span, weights: Weights, keep: np.ndarray) -> Block:
        return Block(span.count, weights, self._node_times(span), self._noise.of(span), keep)

    def _node_times(self, span: Span) -> Time:
        if not (nodes := self.integrator.nodes):
            return None
        return self.times(np.arange(span.first, span.first + span.count)[:, None] + nodes)

    @contextlib.contextmanager
    def _progress(
        self, total: int, watch: Callable[[int, State], None]
    ) -> Iterator[Callable[[int, State], None]]:
        with tqdm(total=total, desc=self.scheme.name, unit="step") as bar:

            def watch_and_show(done: int, state: State) -> None:
                watch(done, state)
                bar.update(done - bar.n)

            yield watch_and_show

    def _warn_of_eager(self, choice: Choice) -> None:
        with contextlib.suppress(TypeError):  # a model that allows no weak reference
            if self.model.source in _warned_of_running_eagerly:
                return
            _warned_of_running_eagerly.add(self.model.source)
        reasons = "; and ".join(dict.fromkeys(choice.passed_over.values()))
        warn(f"Running {self.scheme.name} eagerly despite the `compile` option: {reasons}.")


def _within(stops: Sequence[int], span: Span) -> np.ndarray:
    """Counted from the start of `span`."""
    low = bisect.bisect_right(stops, span.first)
    high = bisect.bisect_right(stops, span.first + span.count, low)
    inside = np.array(stops[low:high], dtype=np.int64)
    return inside - span.first if span.first else inside


def _part(weights: Weights, window: Span, span: Span) -> Weights:
    if span.count == window.count:
        return weights
    steps = slice(span.first - window.first, span.first - window.first + span.count)
    return mapped(lambda x: x if len(x) == 1 else x[steps], weights)
