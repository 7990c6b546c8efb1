"""A neuron's refractory period, as its own intervals show it."""

import math

import numpy as np

from .._kernels import Array, inner, kernel, lean_kernel

#: One template never matches twice within this, so shorter intervals are not counted.
CENSORED_S = 1.0e-3
#: Intervals beyond that are counted in bins of this width.
BIN_S = 0.25e-3
#: The count of bins. The longest period that can be learned is 3 ms.
BINS = 8
#: Those that the usual period spans, which is 2.5 ms.
USUAL_BINS = 6
#: Standard deviations over chance, by which the pairs of spikes in that period show bursts.
BURST_DEVIATIONS = 3.0
#: Standard deviations that are added to each period's count of violations. Among equally clean ones, the longest wins.
CAUTION_DEVIATIONS = 2.0
#: A unit's rate is taken over this many spikes, so that silences do not hide what chance would give.
LOCAL_SPIKES = 32
#: Matches of two units that are closer than this may be one spike that was matched twice.
SAME_SPIKE_S = 0.7e-3
#: Pairs of spikes within this lag tell how many chance would put within the refractory period.
FLANK_S = 0.25
#: The share of those that the parts of one neuron are expected to have all the same.
VIOLATION_SHARE = 0.05


@lean_kernel
def refractory_bins(counts: Array) -> int:
    """How many of the first bins lie within the period: as many as give the lowest rate of violations."""
    best = 1
    lowest = np.inf
    violations = 0.0
    for bins in range(1, len(counts) + 1):
        violations += counts[bins - 1]
        rate = (violations + CAUTION_DEVIATIONS * math.sqrt(violations + 1)) / bins
        if rate < lowest:
            best = bins
            lowest = rate
    return best


@inner
def bin_of(interval_s: float) -> int:
    """From 0 to BINS − 1; or −1, for an interval that is not counted."""
    if not CENSORED_S < interval_s < CENSORED_S + BINS * BIN_S:
        return -1
    return min(int((interval_s - CENSORED_S) / BIN_S), BINS - 1)


def count_intervals(times: Array) -> tuple[Array, float]:
    """The intervals in each bin among the rising ``times``, and the count that chance would put in one."""
    rows = np.arange(1, len(times))
    back = np.maximum(rows - LOCAL_SPIKES, 0)
    rates = (rows - back) / np.maximum(times[rows] - times[back], 0.1)
    counts = np.histogram(np.diff(times), CENSORED_S + BIN_S * np.arange(BINS + 1))[0]
    return counts.astype(np.float64), float(rates.sum()) * BIN_S


@kernel
def count_pairs(first: Array, second: Array) -> tuple[float, float, int]:
    """Of two rising trains: the pairs within the refractory period, how many chance would put there, and all pairs.

    All pairs are those within FLANK_S. The period is the usual one, unless bursts put more pairs there than chance.
    """
    counts = np.zeros(USUAL_BINS)
    flanking = 0
    start = 0
    for time in first:
        while start < len(second) and second[start] < time - FLANK_S:
            start += 1
        for other in range(start, len(second)):
            if second[other] > time + FLANK_S:
                break
            flanking += 1
            lag = abs(second[other] - time)
            if SAME_SPIKE_S < lag < CENSORED_S + USUAL_BINS * BIN_S:
                counts[min(max(bin_of(lag), 0), USUAL_BINS - 1)] += 1
    close, expected = _within(counts, USUAL_BINS, flanking)
    if close > expected + BURST_DEVIATIONS * math.sqrt(expected + 1):
        close, expected = _within(counts, refractory_bins(counts), flanking)
    return close, expected, flanking


@inner
def _within(counts: Array, bins: int, flanking: int) -> tuple[float, float]:
    close = 0.0
    for index in range(bins):
        close += counts[index]
    return close, flanking * (CENSORED_S + bins * BIN_S - SAME_SPIKE_S) / FLANK_S


@kernel
def timing_odds(close: float, expected: float) -> float:
    """The log odds of two neurons against one, given their ``count_pairs``."""
    return -math.log(VIOLATION_SHARE) * close - (1 - VIOLATION_SHARE) * expected
