"""Samples a block's large spikes, and measures how badly a bank fits them. That is far cheaper than matching."""

from typing import NamedTuple

import numpy as np

from ..._kernels import LANES, Array, above, absolute, dot, fill, fma, inner, kernel, largest, load, load8, store
from ...frontend.conditioner import LEAD, TICK, Signal
from ...frontend.whitening import LAGS, Whitener
from ...matching.bank import Bank
from ...matching.shapes import AMPLITUDE_PRECISION, BEFORE, LENGTH, summit

#: The fit is judged over windows of this length, which is a third of a second.
WINDOW_TICKS = 500
#: In noise levels. A spike this large says within a few µm where its neuron is.
MIN_PEAK = 7.0
#: A window gives this many spikes for each channel.
SPIKES_PER_CHANNEL = 0.75
#: It gives up to this many, however few the channels.
MIN_SPIKES_PER_WINDOW = 16
#: More than this would cost time, and add no certainty.
MAX_SPIKES_PER_WINDOW = 96
#: A spike is judged on this many channels.
NUM_CHANNELS = 10
#: It is judged on LANES samples, from this sample of a template.
START = BEFORE - 6
#: It may lie this many samples early or late.
MAX_LAG = 2
#: An earlier extreme of the other sign is the spike's first, if it has this share of the largest.
FIRST_PEAK_SHARE = 0.65


class LargeSpikes(NamedTuple):
    ticks: Array
    channels: Array  # (spikes, NUM_CHANNELS), the peak's first
    waveforms: Array  # (spikes, 2 MAX_LAG + 1, NUM_CHANNELS, LANES): whitened, at each lag

    def part(self, rows: Array) -> "LargeSpikes":
        return LargeSpikes(self.ticks[rows], self.channels[rows], self.waveforms[rows])


def sample_large_spikes(signal: Signal, bank: Bank) -> LargeSpikes:
    """Evenly, and in order of time."""
    whitener = bank.noise.whitener
    nearest = np.ascontiguousarray(bank.neighbourhoods.nearest[:, :NUM_CHANNELS])
    columns, peak_channels = _find_peaks(signal.samples, signal.valid, whitener.scales, nearest).T
    per_window = max(MIN_SPIKES_PER_WINDOW, min(MAX_SPIKES_PER_WINDOW, SPIKES_PER_CHANNEL * len(nearest)))
    count = min(len(columns), round(per_window * len(signal.valid) / WINDOW_TICKS) + 1)
    rows = np.linspace(0, len(columns) - 1, count).astype(int)
    columns = columns[rows]
    channels = nearest[peak_channels[rows]]
    return LargeSpikes((columns - LEAD) // TICK, channels, _whiten(signal.samples, whitener, columns, channels))


def misfits_of(spikes: LargeSpikes, bank: Bank) -> Array:
    """The log of the energy that each spike's best template leaves, over the noise's. Overlaps count for little."""
    neighbourhoods = bank.neighbourhoods
    template_channels = neighbourhoods.channels[bank.entries["neighbourhood"]]
    left = _energy_left(
        spikes.waveforms, spikes.channels, bank.templates, template_channels, len(neighbourhoods.nearest)
    )
    return np.log(np.maximum(left / (bank.noise.power * spikes.channels.shape[1] * LANES), 0.5))


@kernel
def _find_peaks(samples: Array, valid: Array, scales: Array, nearest: Array) -> Array:
    """(peaks, 2): the column of each large spike's first extreme, and its channel; in order of time."""
    num_channels = len(samples)
    num_ticks = len(valid)
    heights = np.zeros((num_ticks, num_channels), np.float32)  # only the large ones matter
    is_large = np.zeros(num_ticks, np.bool_)
    for channel in range(num_channels):
        for tick in range(num_ticks):
            sizes = absolute(load8(samples, channel * samples.shape[1] + LEAD + tick * TICK)) * scales[channel]
            if above(sizes, MIN_PEAK - 1):  # a quick look, with a margin; the exact test follows
                heights[tick, channel] = largest(sizes)
                is_large[tick] = True

    peaks = np.empty((num_ticks * (1 + num_channels // 32), 2), np.int64)
    count = 0
    for tick in range(3, num_ticks - 3):
        for channel in range(num_channels if is_large[tick] else 0):
            if heights[tick, channel] < MIN_PEAK or count == len(peaks):
                continue
            is_highest = True
            for other_tick in range(tick - 2, tick + 3):
                for other in nearest[channel]:
                    is_highest &= valid[other_tick] and heights[other_tick, other] <= heights[tick, channel]
            if is_highest:
                peaks[count, 0] = _first_extreme(samples, channel, LEAD + tick * TICK)
                peaks[count, 1] = channel
                count += 1
    return peaks[:count]


@inner
def _first_extreme(samples: Array, channel: int, start: int) -> int:
    """Of a spike that peaks in the tick from ``start``. After a causal filter, the rebound may be the larger."""
    top = start
    for column in range(start, start + TICK):
        if abs(samples[channel, column]) > abs(samples[channel, top]):
            top = column
    height = samples[channel, top]
    first = top - 1
    for column in range(top - TICK, top):
        if samples[channel, column] * height < samples[channel, first] * height:
            first = column
    return first if -samples[channel, first] / height > FIRST_PEAK_SHARE else top


@kernel
def _whiten(samples: Array, whitener: Whitener, columns: Array, channels: Array) -> Array:
    num_lags = 2 * MAX_LAG + 1
    width = channels.shape[1]
    waveforms = np.empty((len(columns), num_lags, width, LANES), np.float32)
    line = np.empty(2 * LANES, np.float32)
    for i in range(len(columns)):
        for row in range(width):
            channel = channels[i, row]
            early = fill(0.0)
            late = fill(0.0)
            for k in range(whitener.neighbours.shape[1]):
                start = whitener.neighbours[channel, k] * samples.shape[1] + columns[i] - BEFORE + START - MAX_LAG
                for lag in range(LAGS):
                    weight = whitener.weights[channel, k, lag]
                    early = fma(load(samples, start - lag), weight, early)
                    late = fma(load(samples, start - lag + 2 * MAX_LAG), weight, late)
            store(line, 2 * MAX_LAG, late)
            store(line, 0, early)
            for lag in range(num_lags):
                store(waveforms, ((i * num_lags + lag) * width + row) * LANES, load(line, lag))
    return waveforms


@kernel
def _energy_left(
    waveforms: Array, channels: Array, templates: Array, template_channels: Array, num_channels: int
) -> Array:
    num_units, width = template_channels.shape
    rows = np.full((num_units, num_channels), -1, np.int16)  # each template's row for each channel
    for unit in range(num_units):
        for row in range(width):
            rows[unit, template_channels[unit, row]] = row

    size = channels.shape[1] * LANES
    left = np.empty(len(waveforms))
    template = np.empty((channels.shape[1], LANES), np.float32)
    products = np.empty(2 * MAX_LAG + 1)
    for i in range(len(waveforms)):
        spike = waveforms[i]
        gain = 0.0
        for unit in range(num_units):
            if not 0 <= rows[unit, channels[i, 0]] < max(NUM_CHANNELS, width // 2):  # it peaks far from the spike
                continue
            for row in range(channels.shape[1]):
                source = rows[unit, channels[i, row]]
                at = (unit * width + source) * LENGTH + START
                store(template, row * LANES, load(templates, at) if source >= 0 else fill(0.0))
            for lag in range(2 * MAX_LAG + 1):
                products[lag] = dot(spike, lag * size, template, 0, size)
            pulled = max(_peak_product(products) + AMPLITUDE_PRECISION, 0.0)
            energy = dot(template, 0, template, 0, size)
            gain = max(gain, pulled**2 / (energy + AMPLITUDE_PRECISION) - AMPLITUDE_PRECISION)
        left[i] = dot(spike, MAX_LAG * size, spike, MAX_LAG * size, size) - gain
    return left


@inner
def _peak_product(products: Array) -> float:
    best = 1
    for lag in range(2, 2 * MAX_LAG):
        if products[lag] > products[best]:
            best = lag
    beside = max(products[best - 1], products[best + 1])
    if products[best] < beside:
        return beside
    return summit(products[best - 1], products[best], products[best + 1])[1]
