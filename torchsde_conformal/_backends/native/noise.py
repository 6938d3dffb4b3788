"""The stream of `_noise.splitmix`, in a form that suits vector instructions."""

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._noise.increments import Cells, Increments
from ..._noise.splitmix import FIRST_MULTIPLIER, GAMMA, SECOND_MULTIPLIER
from .array import Array, applied
from .codegen.machine import Machine
from .elementary import cos_pi, log
from .graph import Pace, Port
from .program import Program, Section


def increments(
    program: Program, shape: tuple[int, ...], dtype: torch.dtype, *, area: bool
) -> list[Array]:
    """`W`, and `H` if `area`, of one step. `shape` is `(noise intervals, batch, channels)`."""
    parts, *size = shape
    seeds = program.load(Port(("seeds", 0), torch.int64), size, axis=0)
    first = program.shared(Port(("first cell", 0), torch.int64), ())
    roots = program.shared(Port(("root width", 0), dtype, Pace.EACH_STEP), (parts, 1, 1))
    counter = (first + program.step_number() * parts) * 2
    offsets = seeds.like([[[2 * part + 1]] for part in range(parts)])
    position = seeds + (counter + offsets) * GAMMA

    uniform = applied("from_unsigned", _mixed(position) >> 11, dtype=torch.float64).to(dtype)
    radius = applied("sqrt", -2 * log((uniform + 0.5) * 2.0**-53)) * roots
    angle = _mixed(position + GAMMA)
    W = radius * cos_pi(_signed_fraction(angle, dtype))
    if not area:
        return [W]
    return [W, radius * (1 / math.sqrt(12)) * cos_pi(_signed_fraction(angle - 2**62, dtype))]


def ports_of(cells: Cells, count: int) -> dict[tuple[str, int], Tensor]:
    roots = cells.root_width.reshape(-1)
    roots = roots.expand(1, 2).contiguous() if len(roots) == 1 else roots.view(count, -1)
    return {("seeds", 0): cells.seeds, ("first cell", 0): cells.first, ("root width", 0): roots}


def realise(cells: Cells, count: int, area: bool) -> Increments:
    """`cells.realise(count, area)`, several times sooner on the CPU."""
    if cells.seeds.device.type != "cpu" or cells.seeds.numel() < 2:
        return cells.realise(count, area)
    streams, dtype = cells.seeds.numel(), cells.root_width.dtype
    results = torch.empty(1 + area, count, *cells.seeds.shape, dtype=dtype)
    ports = ports_of(cells, count) | {("noise", k): x for k, x in enumerate(results)}
    _generator(dtype, area).run(ports, streams, count, np.zeros(0, dtype=np.int64))
    return Increments(results[0], results[1] if area else None)


@functools.cache
def _generator(dtype: torch.dtype, area: bool) -> Machine:
    """Each stream is a path with one channel, so that this serves any number of them."""
    program = Program(batch=2**20, dtype=dtype)
    for index, x in enumerate(increments(program, (1, program.batch, 1), dtype, area=area)):
        flat = replace(x, nodes=x.nodes[0])
        program.store(Port(("noise", index), dtype, Pace.EACH_STEP), flat, Section.STEP)
    return Machine(program)


def _mixed(z: Array) -> Array:
    z = (z ^ (z >> 30)) * FIRST_MULTIPLIER
    z = (z ^ (z >> 27)) * SECOND_MULTIPLIER
    return z ^ (z >> 31)


def _signed_fraction(word: Array, dtype: torch.dtype) -> Array:
    """`word / 2⁶³`. Its leading bits become the fraction of a number from 2 to 4."""
    bits = (word >> 12) ^ (1024 << 52 | 1 << 51)
    return (applied("bits", bits, dtype=torch.float64) - 3).to(dtype)
