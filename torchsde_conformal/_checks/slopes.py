"""Telling a wrong slope from a kink, a jump, a ripple and rounding, by values along a line.

Over a window, the rise of a quantity must equal the integral of its slope. As the window shrinks,
the mismatch per unit length falls like the fourth power of its width if the slope is right, grows
if it comes from a jump or from rounding, and stays the same only if the slope is wrong.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_RUNGS = 7
_SHRINK = 4
_ROUNDINGS = 2
_APPEALS = 3
_OCTAVES = 40
_KEPT_NUMBERS = 2**18


class Sample(NamedTuple):
    """Many quantities at one place on the line, as flat float64 tensors."""

    value: Tensor
    slope: Tensor
    rounding: Tensor  # of `value`
    floor: Tensor  # a smaller error in `slope` may be rounding


class Finding(NamedTuple):
    wrong: int | None  # the position of a quantity whose slope is wrong
    has_steps: bool  # the widest windows span many jumps


class _Window(NamedTuple):
    rise: Tensor  # all per unit length
    mismatch: Tensor
    noise: Tensor


_Windows = Callable[[float, float], _Window]


def find_wrong_slope(line: Callable[[float], Sample], reach: float, finest: float) -> Finding:
    """Look at windows about 0 with half-widths from `reach` down to `finest`."""
    kept = max(16, _KEPT_NUMBERS // len(line(0.0).value))
    window = functools.partial(_window, functools.lru_cache(kept)(line))
    previous = window(-reach, reach)
    is_cleared = previous.mismatch.abs() <= previous.noise
    suspected = torch.zeros_like(previous.mismatch)  # a mismatch that has been steady, or 0
    found_at, clarity = torch.zeros_like(suspected), torch.zeros_like(suspected)
    has_steps = False
    for h in itertools.islice(_narrower(reach, finest), _RUNGS):
        if is_cleared.all():
            break
        now = window(-h, h)
        # A staircase has a steady slope from afar, and none from close by.
        is_refuted = (now.mismatch - suspected).abs() > suspected.abs() / 2 + now.noise
        has_steps |= bool((is_refuted & (suspected != 0)).any())
        suspected[is_refuted] = 0
        is_cleared |= now.mismatch.abs() <= now.noise
        is_steady = ~is_cleared & (suspected == 0) & (now.rise.abs() > now.noise)
        is_steady &= _agree(previous.mismatch, now.mismatch)
        for side in (-h, h):  # a kink at the centre would be steady in all windows about it
            if is_steady.any():
                is_steady &= _agree(window(side, _SHRINK * side).mismatch, now.mismatch)
        suspected[is_steady], found_at[is_steady] = now.mismatch[is_steady], h
        clarity[is_steady] = (now.mismatch / now.noise).abs()[is_steady]
        previous = now

    clarity[suspected == 0], wrong = 0, None
    for index in clarity.topk(min(_APPEALS, int(clarity.count_nonzero()))).indices.tolist():
        mismatch, h = suspected[index].item(), found_at[index].item()
        if any(_differs(window(-x, x), index, mismatch) for x in _narrower(h, finest / 8)):
            return Finding(None, has_steps=True)
        is_confirmed = all(
            _agree(window(a * h, b * h).mismatch[index], suspected[index])
            for a, b in ((-2.9, -0.7), (-1.3, 1.9), (0.3, 2.7))
        )
        # Where rounding fools one quantity it fools others. A real fault also shows farther out.
        if is_confirmed and _is_rounding(window, index, h):
            return Finding(None, has_steps)
        if is_confirmed and wrong is None:
            wrong = index
    return Finding(wrong, has_steps)


def _window(line: Callable[[float], Sample], start: float, end: float) -> _Window:
    first, middle, last = line(start), line((start + end) / 2), line(end)
    rise = (last.value - first.value) / (end - start)
    simpson = (first.slope + 4 * middle.slope + last.slope) / 6
    noise = _ROUNDINGS * torch.maximum(first.rounding, last.rounding) / abs(end - start)
    return _Window(rise, rise - simpson, noise + _ROUNDINGS * middle.floor)


def _narrower(h: float, finest: float) -> Iterator[float]:
    while (h := h / _SHRINK) >= finest:
        yield h


def _differs(window: _Window, index: int, mismatch: float) -> bool:
    return bool((window.mismatch[index] - mismatch).abs() > abs(mismatch) / 2 + window.noise[index])


def _agree(found: Tensor, expected: Tensor) -> Tensor:
    return (found - expected).abs() < expected.abs() / 4


def _is_rounding(window: _Windows, index: int, h: float) -> bool:
    """Whether a term stands still between roundings, like `1 - cos q` near 0.

    Farther out it then catches up in a jump, which a term that autograd misses does not.
    """
    for start in (h * 2**octave for octave in range(_OCTAVES)):
        narrow = [window(x * start * 31 / 32, x * start * 33 / 32) for x in (1, 1.5, 2)]
        first, middle, last = (x.mismatch[index].item() for x in narrow)
        expected = (first + 4 * middle + last) / 6
        found = window(start, 2 * start).mismatch[index].item()
        if abs(found - expected) > abs(expected) / 4 + narrow[1].noise[index]:
            # A far larger jump belongs to the model, as at a cutoff.
            missed = start * max(abs(found), abs(expected))
            jump = _largest_jump(window, index, start * 31 / 32, start * 66 / 32)
            return missed / 300 < jump < 1e3 * start * max(map(abs, (first, middle, last)))
    return False


def _largest_jump(window: _Windows, index: int, start: float, end: float) -> float:
    for _ in range(5):
        edges = [start + (end - start) * panel / 8 for panel in range(9)]
        panels = list(itertools.pairwise(edges))
        mismatches = torch.stack([window(*panel).mismatch[index] for panel in panels])
        start, end = panels[int((mismatches - mismatches.median()).abs().argmax())]
    narrow = window(start, end)
    return float(narrow.mismatch[index].abs() - narrow.noise[index]) * (end - start)
