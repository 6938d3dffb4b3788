"""torch's scrambled Sobol points, by position and to double precision.

`SobolEngine.draw` can only walk forwards, and its 30 bits can give exactly zero, whose normal is
infinite. So the points are formed here, from the engine's scrambled direction numbers.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..._compat import without_dispatch_modes
from ..splitmix import stream_seeds

_BITS = 52
_INDEX_BITS = 63


class SobolPoints:
    """One scrambling. Point `i` is the XOR of a shift with one direction for each bit of `i`."""

    def __init__(self, dimension: int, seed: int) -> None:
        # No path has the number -1, so these words are independent of every path's noise.
        words = stream_seeds(seed, (1, 1 + (1 + _INDEX_BITS) * dimension), -1, torch.device("cpu"))
        with without_dispatch_modes():  # the engine's operations fail under any of them
            engine = SobolEngine(dimension, scramble=True, seed=int(words[0, 0]))
        leading = torch.cat([engine.shift[None], engine.sobolstate.T]).numpy()
        # Random bits continue the engine's numbers, to lower digits and to higher indices.
        table = words[0, 1:].numpy().reshape(-1, dimension) & (2**_BITS - 1)
        spare = _BITS - engine.MAXBIT
        table[: len(leading)] = (leading << spare) | (table[: len(leading)] & (2**spare - 1))
        self.shift, self.directions = table[0], table[1:]

    def centred(self, first: int, count: int) -> Tensor:
        """`(dimension, count)` points in the open cube from -1 to 1, in float64 on the CPU."""
        words = np.empty((len(self.shift), count), dtype=np.int64)
        done = 0
        while done < count:
            index = first + done
            # The longest run in which only the low bits of the index change.
            aligned = index | 1 << (count - done).bit_length() - 1
            length = aligned & -aligned
            self._fill(words[:, done : done + length], index)
            done += length
        return torch.from_numpy(words).double().mul_(2.0 ** (1 - _BITS)).add_(2.0**-_BITS - 1)

    def _fill(self, words: np.ndarray, index: int) -> None:
        high_bits = [bit for bit in range(index.bit_length()) if index >> bit & 1]
        words[:, 0] = self.shift ^ np.bitwise_xor.reduce(self.directions[high_bits])
        for bit in range(words.shape[1].bit_length() - 1):
            half = 1 << bit
            np.bitwise_xor(
                words[:, :half], self.directions[bit, :, None], words[:, half : 2 * half]
            )


def to_normals(centred: Tensor) -> Tensor:
    """Turn points into standard normals, in place."""
    return centred.erfinv_().mul_(math.sqrt(2))
