"""What whitening has left undone: with its six lags, the noise along some time courses is 50% too strong."""

import numpy as np

from .._kernels import Array, gram
from ..frontend.conditioner import TICK
from ..matching.scanner import CLEAN, KEPT, Evidence
from ..matching.shapes import LENGTH
from .features import features_of

WINDOWS, RATE = 2048, 0.3  # that are taken from a block, and their weight beside the earlier ones
LOUD = 2.5  # times the median energy; such a window holds a spike
LEAST_VARIANCE = 0.3  # courses that the filters have removed are not raised again


def followed(colour: Array, evidence: Evidence) -> Array:
    """The noise's covariance among a channel's features, brought up to date by what the matcher has left of a block."""
    ticks, residual, alive = LENGTH // TICK, evidence.residual, np.flatnonzero(evidence.bank.noise.whitener.scales)
    count, late = len(evidence.ticks) // ticks, KEPT // LENGTH
    starts = np.flatnonzero((evidence.ticks[: count * ticks] == CLEAN).reshape(-1, ticks).all(axis=1))
    if len(starts := starts[starts < count - late]) * len(alive) < WINDOWS / 4:
        return colour
    turns, windows = np.arange(WINDOWS), residual[:, : count * LENGTH].reshape(len(residual), -1, LENGTH)
    values = features_of(windows[alive[turns % len(alive)], starts[turns * len(starts) // WINDOWS] + late])
    sizes = np.einsum("sf,sf->s", values, values)
    values *= (quiet := sizes < LOUD * np.median(sizes))[:, None]
    return colour + RATE * (gram(np.ascontiguousarray(values.T)) / max(quiet.sum(), 1) - colour)


def whitening_of(colour: Array) -> Array:
    variances, axes = np.linalg.eigh(colour)
    return axes / np.sqrt(np.maximum(variances, LEAST_VARIANCE)) @ axes.T
