"""What a block's spikes teach their units: the model's M-step."""

import math

import numpy as np

from .._kernels import Array, add_scaled, inner, kernel, rescale
from ..curation.refractory import BIN_S, CENSORED_S, bin_of
from ..frontend.whitening import RATE
from ..matching.screening import RECOVERY_S
from ..matching.shapes import BEFORE, LENGTH
from .memory import remember
from .tails import LATE
from .templates import take_mean
from .units import FIRING_KEPT, FIRST_NOISE_ID, PROVEN_SPIKES, Arrays, Units

COSTS = (6.0, 14.0)  # a spike costs the log odds against it at one sample, within these
RATE_S, RATE_SPIKES = 10.0, 6.0  # the present rate is taken over at least this long, and this many usual intervals
AWAKE = 0.3  # of its usual rate; a unit that fires less is only catching noise and its neighbours' outliers
SOONEST_S = 3e-3  # a match that comes sooner may be the last spike's remains, which would teach it to expect more
SIZE_MEMORY, FEWEST_SIZES = 1000.0, 30.0  # spikes: that the sizes are a mean of, and before anything is concluded
CLEAR = 3.0  # standard errors by which shrinkage must show; chance must not loosen the prior of a steady unit
LEAST_SHRINKAGE = 0.1  # less lies within the prior's own spread
MOST_SHRINKAGE = 0.6  # beyond this, a unit would take its smaller neighbours' spikes
FATIGUE_S = 0.2  # a spike counts towards fatigue for about this long, which spans a burst of a cultured network
LATE_SPIKES = 48  # over which the late columns' variation is followed


@kernel
def gather(slots: Array, spikes: Array, waveforms: Array, count: int) -> tuple[Array, Array, Array]:
    """The mean waveform, weight and mean time of the ``spikes`` that teach, for each of ``count`` of ``slots``."""
    size = waveforms.shape[1] * LENGTH
    means, weights, times = np.zeros((count, waveforms.shape[1], LENGTH), np.float32), np.zeros(count), np.zeros(count)
    for i in range(len(spikes)):
        add_scaled(means, slots[i] * size, waveforms, i * size, size * (spikes[i].weight > 0), spikes[i].weight)
        weights[slots[i]] += spikes[i].weight
        times[slots[i]] += spikes[i].weight * spikes[i].time
    for row in range(count):
        rescale(means, row * size, size, 1 / (weights[row] + 1e-30))
        times[row] /= weights[row] + 1e-30
    return means, weights, times


@kernel
def teach(arrays: Arrays, slots: Array, spikes: Array, sizes: Array, waveforms: Array, basis: Array) -> None:
    """Note each of ``spikes`` with its unit in ``slots``: when it came, its size and its features."""
    room, last = np.empty((2, arrays.offsets.shape[1], LENGTH), np.float32), np.full(len(arrays.rows), -np.inf)
    for i in range(len(spikes)):
        slot, spike = slots[i], spikes[i]
        unit, firing = arrays.rows[slot], arrays.firing[slot]
        interval = spike.time - max(last[slot], firing[unit.fired - 1] if unit.fired else -np.inf)
        if spike.counts:
            last[slot] = spike.time
            unit.fatigue = (unit.fatigue + 1) * math.exp(-max(interval, 0.0) / FATIGUE_S)
            if spike.calm:
                unit.tally.spikes += 1
                if bin_of(interval) >= 0:
                    unit.tally.intervals[bin_of(interval)] += 1
                unit.tally.intruders += 0 <= interval <= CENSORED_S  # one of the two is certainly false
                unit.tally.by_chance += max(unit.rate, unit.usual_rate) * BIN_S
            if interval > SOONEST_S and spike.calm and not unit.asleep:
                _note_size(unit.sizes, math.exp(-interval / RECOVERY_S), sizes[i])
        if spike.counts and spike.sure and interval > 0:
            if unit.fired == FIRING_KEPT:
                unit.fired -= FIRING_KEPT // 8
                for k in range(unit.fired):
                    firing[k] = firing[k + FIRING_KEPT // 8]
            firing[unit.fired], unit.fired = spike.time, unit.fired + 1
        if spike.weight > 0 and not unit.asleep:
            lost, size = (
                _expected_loss(unit.sizes, math.exp(-interval / RECOVERY_S)) * (interval > SOONEST_S),
                waveforms[i].size,
            )
            add_scaled(waveforms, i * size, arrays.templates, slot * size, size, lost)
            remember(arrays, slot, waveforms, i, spike.time, basis, room)
            note = arrays.notes[slot, unit.remembered - 1]
            note.shadowed, note.fatigue = spike.shadowed, unit.fatigue
            unit.count += 1
            if unit.remembered <= LATE_SPIKES or unit.count % 8 == 0 or unit.duration < LENGTH:
                excess = _late_excess(
                    waveforms[i], arrays.templates[slot], arrays.means[slot, 0], sizes[i], unit.duration
                )
                unit.late_excess += (excess - unit.late_excess) / min(unit.remembered, LATE_SPIKES)


@inner
def _late_excess(waveform: Array, template: Array, mean: Array, size: float, duration: int) -> float:
    """The energy beyond the noise's in a spike's late columns, less what lies on its own pattern over the channels."""
    rows, excess = min(len(template), 4), 0.0
    for t in range(LATE, LENGTH):
        along, norm = 0.0, 1e-9
        for row in range(rows):
            left = waveform[row, t] - size * (template[row, t] if duration == LENGTH else mean[row, t])
            pattern = (template[row, BEFORE - 1] + template[row, BEFORE]) * (rows > 2)
            excess, along, norm = excess + left**2 - 1, along + left * pattern, norm + pattern**2
        excess -= (along**2 / norm - 1) * (rows > 2)
    return excess


@inner
def _expected_loss(sums: Array, near: float) -> float:
    """The share of its usual size that a spike lacks for coming so soon. Uncorrected, it passes for another's."""
    n = sums["n"] + 1e-9
    slope = (sums["xy"] - sums["x"] * sums["y"] / n) / (sums["xx"] - sums["x"] ** 2 / n + 1)
    return min(slope, 0.0) * (sums["x"] / n - near)


@inner
def _note_size(sums: Array, near: float, size: float) -> None:
    kept = 1 - 1 / SIZE_MEMORY
    sums["n"], sums["x"], sums["xx"] = kept * sums["n"] + 1, kept * sums["x"] + near, kept * sums["xx"] + near**2
    sums["y"], sums["xy"], sums["yy"] = (
        kept * sums["y"] + size,
        kept * sums["xy"] + near * size,
        kept * sums["yy"] + size**2,
    )


@kernel
def take_means(arrays: Arrays, slots: Array, means: Array, counts: Array, shifts: Array, times: Array) -> None:
    for i in range(len(slots)):
        take_mean(arrays, slots[i], means, i, counts[i], shifts[i], times[i])


def fatigue_at(times: Array, notes: Array) -> Array:
    """At these ``times``, of the unit that has these ``notes``."""
    before = notes["time"].searchsorted(times) - 1
    since = np.where(before >= 0, times - notes["time"][before], np.inf)
    return (notes["fatigue"][before] + 1) * np.exp(-since.clip(0) / FATIGUE_S)


def follow_rates(units: Units, slots: Array, counts: Array, seconds: float) -> None:
    """After ``seconds`` in which the ``slots`` had so many spikes. A unit that falls silent sleeps."""
    rows = units.rows
    rate, usual, awake_s, asleep = (rows[name][slots] for name in ("rate", "usual_rate", "awake_s", "asleep"))
    found, window = counts / seconds, np.minimum(np.maximum(RATE_S, RATE_SPIKES / usual), awake_s)
    rows["rate"][slots] = rate = rate + (found - rate) * -np.expm1(-seconds / window)
    awake_s = np.minimum(awake_s, FIRING_KEPT / usual) + seconds * ~asleep
    rows["usual_rate"][slots], rows["awake_s"][slots] = usual + (found - usual) * seconds * ~asleep / awake_s, awake_s
    proven = (units.names()[slots] < FIRST_NOISE_ID) & (rows["count"][slots] > PROVEN_SPIKES)
    rows["asleep"][slots] = asleep | (proven & (rate < AWAKE * usual))


def cost_of(rates: Array | float) -> Array:
    return np.log(RATE / np.maximum(rates, 1e-9)).clip(*COSTS)


def shrinkage_of(sums: Array) -> Array:
    """From the line y = rested × (1 − shrinkage × x)."""
    n, x, y = np.maximum(sums["n"], 1), sums["x"], sums["y"]
    xx, xy, yy = sums["xx"] - x**2 / n, sums["xy"] - x * y / n, sums["yy"] - y**2 / n
    slope = xy / (xx + 0.1)
    variance = np.maximum(yy - slope * xy, 0.0) / n
    rested = np.maximum((y - slope * x) / n, 0.5)
    least = np.maximum(LEAST_SHRINKAGE, CLEAR * (variance / (xx + 0.1)) ** 0.5)
    shrinks = (sums["n"] >= FEWEST_SIZES) & (-slope > least)
    return np.where(shrinks, np.minimum(-slope / rested, MOST_SHRINKAGE), 0.0)
