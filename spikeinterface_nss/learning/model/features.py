"""A spike's features: on each channel, its weights on LANES time courses that all spikes share."""

import numpy as np

from ..._kernels import LANES, Array, fill, fma, inner, item, kernel, load, store
from ...matching.shapes import BEFORE, LENGTH

#: The time courses change fastest within this of the trough, and ever more slowly beyond, as spikes do.
FINE_SAMPLES = 3.0


def _time_courses() -> Array:
    """Cosines of a warped time, made orthonormal. They hold 98% of a recorded spike's whitened energy, or more."""
    edges = np.arcsinh((np.arange(LENGTH + 1) - BEFORE - 0.5) / FINE_SAMPLES)
    middles = ((edges[1:] + edges[:-1]) / 2 - edges[0]) / np.ptp(edges)
    courses, triangle = np.linalg.qr(np.cos(np.pi * np.outer(middles, np.arange(LANES))))
    return np.ascontiguousarray(courses * np.sign(triangle.diagonal()), np.float32)


#: (LENGTH, LANES)
TO_FEATURES = _time_courses()
#: (LANES, LENGTH)
TO_SAMPLES = np.ascontiguousarray(TO_FEATURES.T)


def features_of(waveforms: Array) -> Array:
    """From (..., LENGTH) to (..., LANES)."""
    return multiply(waveforms, TO_FEATURES)


def waveforms_of(features: Array) -> Array:
    """From (..., LANES) to (..., LENGTH)."""
    return multiply(features, TO_SAMPLES)


def multiply(left: Array, right: Array) -> Array:
    """left @ right, summed in a fixed order, unlike BLAS. ``right`` is (an even number, a multiple of LANES)."""
    rows = np.ascontiguousarray(left, np.float32).reshape(-1, len(right))
    product = _multiply(rows, np.ascontiguousarray(right, np.float32))
    return product.reshape(*left.shape[:-1], right.shape[1])


@inner
def multiply_rows(left: Array, start: int, num_rows: int, right: Array, out: Array) -> None:
    """out[:num_rows] = rows @ right, for the rows of ``left`` that begin at the flat index ``start``."""
    num_inputs, num_outputs = right.shape
    for row in range(num_rows):
        for column in range(0, num_outputs, LANES):
            even = fill(0.0)
            odd = fill(0.0)
            for k in range(0, num_inputs, 2):
                at = start + row * num_inputs + k
                even = fma(load(right, k * num_outputs + column), item(left, at), even)
                odd = fma(load(right, (k + 1) * num_outputs + column), item(left, at + 1), odd)
            store(out, row * num_outputs + column, even + odd)


@kernel
def _multiply(left: Array, right: Array) -> Array:
    out = np.empty((len(left), right.shape[1]), np.float32)
    multiply_rows(left, 0, len(left), right, out)
    return out
