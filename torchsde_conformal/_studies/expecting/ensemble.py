"""Any number of paths from the given starts, at any step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torchsde
from torch import Tensor

from ..._steppers import noise_intervals
from ..._steppers.limits import StepTooLong
from ..._warnings import collected_stability_warnings
from ..observables import Observable, Observer
from ..subject import Subject
from .setbacks import MOST_STEPS, BadStep, Undefined

# Between looks at the clock.
_FEWEST_STEPS_AT_ONCE = 32


@dataclass
class Ensemble:
    """`rows` give the start of each path of a batch."""

    subject: Subject
    observables: Mapping[str, Observable]
    method: str
    compile: bool
    report_steps: Callable[[int], None]

    def __post_init__(self) -> None:
        self.y0, self.t1 = self.subject.y0, self.subject.t1
        self.channels = self.subject.model.channels.count
        self.noise_intervals = noise_intervals(self.method)
        self.observe = Observer(self.subject, self.observables).at

    def rows_at(self, places: Tensor) -> Tensor:
        """From places between 0 and 1. Near ones give similar starts, which suits Sobol points."""
        return self._order[(places * len(self.y0)).long()]

    def rehearse(self, rows: Tensor, bm: torchsde.BaseBrownian) -> None:
        """One tiny step, whose errors cannot be due to its size."""
        with collected_stability_warnings():
            march = self.subject.march(rows, self.method, self.t1 / MOST_STEPS, MOST_STEPS, bm)
            march.solve(self.y0[rows], 0, [1], bm=bm)
        self.observe(self.y0[rows])

    def advance(
        self,
        rows: Tensor,
        y: Tensor,
        steps: int,
        span: range,
        bm: torchsde.BaseBrownian,
        may_compile: bool = False,
    ) -> Tensor:
        """Take the `span` of a run of `steps` steps."""
        compile, done, carried = self.compile and may_compile, span.start, ()
        with collected_stability_warnings() as cautions:
            try:
                march = self.subject.march(rows, self.method, self.t1 / steps, steps, bm, compile)
                while done < span.stop and not cautions:
                    stop = min(done + max(march.length, _FEWEST_STEPS_AT_ONCE), span.stop)
                    _, y, carried = march.solve(y, done, [stop], carried, bm)  # type: ignore[assignment]
                    if not (cautions or y.isfinite().all()):
                        cautions.append("some paths stopped being finite.")
                    self.report_steps(stop - done)
                    done = done if cautions else stop
            except StepTooLong as error:
                cautions.append(str(error))
        if cautions:
            raise BadStep(cautions[0], steps, done)
        return y

    def observe_finite(self, y: Tensor, steps: int) -> Tensor:
        values = self.observe(y)
        is_finite = values.isfinite().all(0).tolist()
        if lost := [name for name, x in zip(self.observables, is_finite, strict=True) if not x]:
            raise Undefined(f"the observables {lost} are not finite on some paths.", steps, 0)
        return values

    @cached_property
    def _order(self) -> Tensor:
        widest = (self.y0.amax(0) - self.y0.amin(0)).argmax()
        return self.y0[:, widest].cpu().argsort(stable=True)
