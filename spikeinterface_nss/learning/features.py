"""A spike's features: on each channel, its weights on a few time courses that all spikes share."""

import numpy as np

from .._kernels import LANES, Array, fill, fma, inner, item, kernel, load, store
from ..matching.shapes import BEFORE, LENGTH

FINE_SAMPLES = 3.0  # the courses change fastest within this of the trough, and ever more slowly beyond


def _courses() -> Array:
    """Cosines of a warped time, made orthonormal. They hold 98% of a recorded spike's whitened energy, or more."""
    edges = np.arcsinh((np.arange(LENGTH + 1) - BEFORE - 0.5) / FINE_SAMPLES)
    middles = ((edges[1:] + edges[:-1]) / 2 - edges[0]) / np.ptp(edges)
    courses, triangle = np.linalg.qr(np.cos(np.pi * np.outer(middles, np.arange(LANES))))
    return np.ascontiguousarray(courses * np.sign(triangle.diagonal()), np.float32)


TO_FEATURES = _courses()  # (LENGTH, LANES)
TO_SAMPLES = np.ascontiguousarray(TO_FEATURES.T)


@inner
def multiply_rows(left: Array, start: int, count: int, right: Array, out: Array) -> None:
    """``count`` flat rows of ``left`` from ``start``, times ``right``, into the first rows of ``out``."""
    inputs, outputs = right.shape
    for row in range(count):
        for column in range(0, outputs, LANES):
            even = odd = fill(0.0)
            for k in range(0, inputs, 2):
                at = start + row * inputs + k
                even = fma(load(right, k * outputs + column), item(left, at), even)
                odd = fma(load(right, (k + 1) * outputs + column), item(left, at + 1), odd)
            store(out, row * outputs + column, even + odd)


@kernel
def _multiply(left: Array, right: Array) -> Array:
    out = np.empty((len(left), right.shape[1]), np.float32)
    multiply_rows(left, 0, len(left), right, out)
    return out


def multiply(left: Array, right: Array) -> Array:
    """left @ right in one order of summing, where ``right`` has an even count of rows of a multiple of LANES."""
    rows = np.ascontiguousarray(left, np.float32).reshape(-1, len(right))
    return _multiply(rows, np.ascontiguousarray(right, np.float32)).reshape(*left.shape[:-1], right.shape[1])


def features_of(waveforms: Array) -> Array:
    """(..., LANES) for ``waveforms`` (..., LENGTH)."""
    return multiply(waveforms, TO_FEATURES)


def waveforms_of(features: Array) -> Array:
    return multiply(features, TO_SAMPLES)
