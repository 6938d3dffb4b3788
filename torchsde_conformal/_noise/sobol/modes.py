"""An orthogonal map from a path's modes to the `W` and `H` of its segments.

The modes are polynomials in time, as in Foster, Lyons and Oberhauser (2020). A Langevin path
remembers its noise through a smooth kernel that is largest at the end, which a few polynomials
fit far better than the sines of Brownian motion's own expansion, whose noise vanishes there.
"""

import functools

import numpy as np

# Further coordinates of a Sobol point are no better than random numbers.
MOST_DIMENSIONS = 128
_MOST_SEGMENTS = 32


def count_segments(cells: int, channels: int) -> int:
    """Into how many runs of cells a path is cut. Each takes two modes for each channel."""
    return max(1, min(cells, _MOST_SEGMENTS, MOST_DIMENSIONS // max(1, 2 * channels)))


def count_dimensions(cells: int, channels: int) -> int:
    """How many of a path's modes are Sobol coordinates."""
    return min(2 * count_segments(cells, channels) * channels, MOST_DIMENSIONS)


def segment_edges(cells: int, segments: int) -> np.ndarray:
    return np.arange(segments + 1) * cells // segments


@functools.lru_cache(maxsize=32)
def polynomial_modes(cells: int, segments: int) -> np.ndarray:
    """Column `k` is degree `k`. The rows are every segment's standardised `W`, and then its `H`."""
    edges = segment_edges(cells, segments) / cells
    widths, centres = np.diff(edges), (edges[:-1] + edges[1:] - 1) / 2
    # The two-point Gauss rule of each segment is exact for products of straight lines.
    nodes = np.concatenate([centres - widths / 12**0.5, centres + widths / 12**0.5])
    modes = np.zeros((len(nodes), len(nodes)))
    mode = np.tile(np.sqrt(widths), 2)
    # Lanczos' recurrence, since a QR of the powers would leave the high degrees to rounding.
    for degree in range(len(nodes)):
        for _ in range(2):
            mode = mode - modes @ (mode @ modes)
        modes[:, degree] = mode / np.linalg.norm(mode)
        mode = nodes * modes[:, degree]
    early, late = np.split(modes, 2)
    return np.concatenate([early + late, early - late]) / 2**0.5
