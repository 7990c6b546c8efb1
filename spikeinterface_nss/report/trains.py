"""Figures of spike times. They are defined as SpikeInterface's, whose correlograms would cover every pair of units."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._kernels import Array

#: A correlogram reaches this far to each side.
REACH_MS = 30
#: The width of its bins.
BIN_MS = 1
#: A shorter interval is shown as a violation.
REFRACTORY_MS = 1.5
#: A unit's rate is shown in this many bins.
PRESENCE_BINS = 120
#: A rare unit's bins are smoothed until they hold about this many spikes.
SPIKES_IN_BIN = 20
#: A silence is this many times longer than the unit's mean interval. One in 3,000 intervals is so by chance.
SILENT_INTERVALS = 8
#: The least and the most that this comes to, as shares of the run.
SILENT_SHARES = (0.002, 0.1)


def correlogram(times: Array, others: Array) -> Array:
    """Counts of ``others`` by their lag after each of ``times``. Both rise. No spike is paired with itself."""
    first, last = (np.searchsorted(others, times + side * REACH_MS / 1e3) for side in (-1, 1))
    own = np.repeat(np.arange(len(times)), last - first)
    theirs = np.arange(len(own)) + (last - np.cumsum(last - first))[own]
    lags_ms = 1e3 * (others[theirs] - times[own])[(own != theirs) | (others is not times)]
    return np.histogram(lags_ms.round(6), 2 * REACH_MS // BIN_MS, (-REACH_MS, REACH_MS))[0]


def violations(times: Array, seconds: float) -> float:
    """The rate of spikes within the refractory period, over the unit's own rate (Hill et al. 2011)."""
    count = np.count_nonzero(np.diff(times).round(9) < REFRACTORY_MS / 1e3)
    return count * seconds / (2 * max(len(times), 1) ** 2 * REFRACTORY_MS / 1e3)


def recent_rate(times: Array, stop: float, seconds: float) -> float:
    """In Hz, over so many ``seconds`` before ``stop``."""
    return np.count_nonzero(times >= stop - seconds) / seconds


def presence_ratio(times: Array, start: float, stop: float) -> float:
    """The share of the minutes in which it fired; or of the tenths of a run of under ten minutes."""
    return float(np.mean(np.histogram(times, max(10, int((stop - start) / 60)), (start, stop))[0] > 0))


def silences(times: Array, start: float, stop: float) -> Array:
    """(silences, 2): from the spike before each to the spike after it."""
    edges = np.r_[start, times.clip(start, stop), stop]
    shortest_s = (stop - start) * np.clip(SILENT_INTERVALS / max(len(times), 1), *SILENT_SHARES)
    is_long = np.diff(edges) > shortest_s
    return np.c_[edges[:-1][is_long], edges[1:][is_long]]


def presence(times: Array, start: float, stop: float) -> Array:
    """(PRESENCE_BINS,): its rate outside its silences, as a share of its usual one."""
    counts, edges = np.histogram(times, PRESENCE_BINS, (start, stop))
    begins, ends = silences(times, start, stop).T
    silent_s = np.diff((edges[:, None].clip(begins, ends) - begins).sum(axis=1))
    bin_s = (stop - start) / PRESENCE_BINS
    width = int(np.clip(SPIKES_IN_BIN * PRESENCE_BINS / max(len(times), 1), 1, PRESENCE_BINS // 8))
    active_s = np.maximum(uniform_filter1d(bin_s - silent_s, width), bin_s / 100)
    counts = uniform_filter1d(counts.astype(np.float64), width)
    rates = counts / active_s
    return np.clip(rates / np.quantile(rates[counts > 1e-6], 0.6), 0, 1) if counts.any() else rates
