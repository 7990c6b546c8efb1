"""The M-step: a unit takes in the spikes that the E-step has given it."""

import math

import numpy as np

from ..._kernels import Array, add_scaled, inlined, inner, kernel, rescale
from ..._kernels.threads import THREAD_SPIKES, num_parts, share
from ...curation.refractory import BIN_S, CENSORED_S, bin_of
from ...matching.screening import RECOVERY_S
from ...matching.shapes import BEFORE, LENGTH
from ..model.features import TO_FEATURES
from ..model.memory import store_spike
from ..model.tails import LATE_SAMPLE
from ..units import MAX_SPIKE_TIMES, UnitArrays

#: A match that comes sooner may be the last spike's remains, from which the unit would learn to expect more.
MIN_INTERVAL_S = 3e-3
#: The regression of size on interval rests on about this many spikes.
SIZE_MEMORY_SPIKES = 1000.0
#: Nothing is concluded from it with fewer.
MIN_SIZE_SPIKES = 30.0
#: Shrinkage must show by this many standard errors. Chance must not loosen the prior of a steady unit.
SHRINKAGE_ERRORS = 3.0
#: Less shrinkage than this lies within the prior's own spread.
MIN_SHRINKAGE = 0.1
#: With more, a unit would take its smaller neighbours' spikes.
MAX_SHRINKAGE = 0.6
#: A spike counts towards fatigue for about this long, which spans a burst of a cultured network.
FATIGUE_S = 0.2
#: The variation of a unit's late samples is followed over this many spikes.
LATE_MEMORY_SPIKES = 48


@kernel
def weighted_means(groups: Array, spikes: Array, waveforms: Array, num_groups: int) -> tuple[Array, Array, Array]:
    """For each group of ``spikes``: their mean waveform, their weight, and their mean time."""
    size = waveforms.shape[1] * LENGTH
    means = np.zeros((num_groups, waveforms.shape[1], LENGTH), np.float32)
    weights = np.zeros(num_groups)
    times_s = np.zeros(num_groups)
    for i in range(len(spikes)):
        if spikes[i].weight > 0:
            add_scaled(means, groups[i] * size, waveforms, i * size, size, spikes[i].weight)
        weights[groups[i]] += spikes[i].weight
        times_s[groups[i]] += spikes[i].weight * spikes[i].time_s
    for group in range(num_groups):
        rescale(means, group * size, size, 1 / (weights[group] + 1e-30))
        times_s[group] /= weights[group] + 1e-30
    return means, weights, times_s


def add_spikes(
    arrays: UnitArrays, slots: Array, spikes: Array, sizes: Array, waveforms: Array, threads: int = 1
) -> None:
    """Give each of ``spikes`` to its unit in ``slots``: its time, its size and its features.

    A waveform that is small only for coming soon after another is restored to its usual size, in place.
    """
    parts = num_parts(len(spikes), threads, THREAD_SPIKES)

    def add(part: int) -> None:
        rows = np.flatnonzero(slots % parts == part)  # so all of a unit's spikes go to one thread
        _add_spikes(arrays, rows, slots, spikes, sizes, waveforms, TO_FEATURES)

    share(add, range(parts), threads)


@kernel
def _add_spikes(
    arrays: UnitArrays, rows: Array, slots: Array, spikes: Array, sizes: Array, waveforms: Array, to_features: Array
) -> None:
    work = np.empty((2, arrays.offsets.shape[1], LENGTH), np.float32)
    last_times_s = np.full(len(arrays.rows), -np.inf)
    size = waveforms.shape[1] * LENGTH
    for i in rows:
        slot = slots[i]
        spike = spikes[i]
        unit = arrays.rows[slot]
        spike_times = arrays.spike_times[slot]
        last_s = max(last_times_s[slot], spike_times[unit.num_times - 1] if unit.num_times else -np.inf)
        interval_s = spike.time_s - last_s

        if spike.is_spike:
            last_times_s[slot] = spike.time_s
            unit.fatigue = (unit.fatigue + 1) * math.exp(-max(interval_s, 0.0) / FATIGUE_S)
            if spike.is_calm:
                _tally_interval(unit, interval_s)
            if interval_s > MIN_INTERVAL_S and spike.is_calm and not unit.asleep:
                _add_size(unit.size_sums, math.exp(-interval_s / RECOVERY_S), sizes[i])
            if spike.is_sure and interval_s > 0:
                _append_time(unit, spike_times, spike.time_s)

        if spike.weight > 0 and not unit.asleep:
            lacking = _expected_loss(unit.size_sums, math.exp(-interval_s / RECOVERY_S)) * (interval_s > MIN_INTERVAL_S)
            add_scaled(waveforms, i * size, arrays.templates, slot * size, size, lacking)
            store_spike(arrays, slot, waveforms, i, spike.time_s, to_features, work)
            stored = arrays.stored[slot, unit.num_stored - 1]
            stored.shadowed = spike.is_shadowed
            stored.fatigue = unit.fatigue
            unit.num_spikes += 1
            if unit.num_stored <= LATE_MEMORY_SPIKES or unit.num_spikes % 8 == 0 or unit.duration < LENGTH:
                template = arrays.templates[slot]
                excess = _late_excess(waveforms[i], template, arrays.means[slot, 0], sizes[i], unit.duration)
                unit.late_excess += (excess - unit.late_excess) / min(unit.num_stored, LATE_MEMORY_SPIKES)


@inlined
def _tally_interval(unit: Array, interval_s: float) -> None:
    tally = unit["tally"]
    tally["spikes"] += 1
    if bin_of(interval_s) >= 0:
        tally["intervals"][bin_of(interval_s)] += 1
    if 0 <= interval_s <= CENSORED_S:  # one of the two spikes is certainly false
        tally["intruders"] += 1
    tally["by_chance"] += max(unit["rate_hz"], unit["usual_rate_hz"]) * BIN_S


@inlined
def _append_time(unit: Array, spike_times: Array, time_s: float) -> None:
    if unit["num_times"] == MAX_SPIKE_TIMES:
        dropped = MAX_SPIKE_TIMES // 8
        unit["num_times"] -= dropped
        for k in range(unit["num_times"]):
            spike_times[k] = spike_times[k + dropped]
    spike_times[unit["num_times"]] = time_s
    unit["num_times"] += 1


@inner
def _late_excess(waveform: Array, template: Array, mean: Array, size: float, duration: int) -> float:
    """The energy beyond the noise's in a spike's late samples, less what lies on its own pattern over the channels."""
    num_rows = min(len(template), 4)
    has_pattern = num_rows > 2
    excess = 0.0
    for t in range(LATE_SAMPLE, LENGTH):
        along = 0.0
        norm = 1e-9
        for row in range(num_rows):
            expected = template[row, t] if duration == LENGTH else mean[row, t]
            left = waveform[row, t] - size * expected
            pattern = (template[row, BEFORE - 1] + template[row, BEFORE]) * has_pattern
            excess = excess + left**2 - 1
            along += left * pattern
            norm += pattern**2
        excess -= (along**2 / norm - 1) * has_pattern
    return excess


@inner
def _expected_loss(sums: Array, x: float) -> float:
    """The share of its usual size that a spike lacks for coming so soon. Uncorrected, it passes for another's."""
    n = sums["n"] + 1e-9
    slope = (sums["xy"] - sums["x"] * sums["y"] / n) / (sums["xx"] - sums["x"] ** 2 / n + 1)
    return min(slope, 0.0) * (sums["x"] / n - x)


@inner
def _add_size(sums: Array, x: float, y: float) -> None:
    kept = 1 - 1 / SIZE_MEMORY_SPIKES
    sums["n"] = kept * sums["n"] + 1
    sums["x"] = kept * sums["x"] + x
    sums["xx"] = kept * sums["xx"] + x**2
    sums["y"] = kept * sums["y"] + y
    sums["xy"] = kept * sums["xy"] + x * y
    sums["yy"] = kept * sums["yy"] + y**2


def shrinkage_of(sums: Array) -> Array:
    """For each of some SIZE_SUMS, from the line y = rested × (1 − shrinkage × x)."""
    n = np.maximum(sums["n"], 1)
    xx = sums["xx"] - sums["x"] ** 2 / n
    xy = sums["xy"] - sums["x"] * sums["y"] / n
    yy = sums["yy"] - sums["y"] ** 2 / n
    slope = xy / (xx + 0.1)
    rested = np.maximum((sums["y"] - slope * sums["x"]) / n, 0.5)
    variance = np.maximum(yy - slope * xy, 0.0) / n
    slope_error = (variance / (xx + 0.1)) ** 0.5
    shrinks = (sums["n"] >= MIN_SIZE_SPIKES) & (-slope > np.maximum(MIN_SHRINKAGE, SHRINKAGE_ERRORS * slope_error))
    return np.where(shrinks, np.minimum(-slope / rested, MAX_SHRINKAGE), 0.0)


def fatigue_at(times_s: Array, stored: Array) -> Array:
    """At these times, of the unit that has these ``stored`` spikes."""
    before = stored["time_s"].searchsorted(times_s) - 1
    since_s = np.where(before >= 0, times_s - stored["time_s"][before], np.inf)
    return (stored["fatigue"][before] + 1) * np.exp(-since_s.clip(0) / FATIGUE_S)
