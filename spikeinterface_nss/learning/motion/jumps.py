"""Notices that large spikes have stopped fitting the bank, and finds the shift at which they fit again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels import LANES, Array, absolute, dot, fill, fma, kernel, largest, load, load8, store
from ...frontend.conditioner import LEAD, TICK, Signal
from ...frontend.whitening import LAGS, Whitener
from ...matching.bank import Bank
from ...matching.shapes import AMPLITUDE_PRECISION, BEFORE, LENGTH, Neighbourhoods, summit
from ..transform import WhiteningTransform
from .shifting import Carrier, carried

BEAT_TICKS = 500  # a third of a second: the fit is judged this often
LARGE = 7.0  # noise levels; such a spike says within a few µm where its neuron is
EVENTS_EACH_CHANNEL, MOST_EVENTS = 0.75, 96  # in a beat; more would cost time and add no certainty
CHANNELS, START, LAG = 10, BEFORE - 6, 2  # an event is judged on LANES samples from START, within LAG samples
FEWEST_EVENTS, FEWEST_UNITS = 8, 5  # a few neurons can change by themselves
ALARM, ALARM_ERRORS = 0.15, 2.5  # a beat's misfit must rise by this much, and by this many standard errors
SEARCH_BEATS = 3
FARTHEST_UM, STEP_UM = 100.0, 4.0
LEAST_UM = 6.0  # the tracker follows a smaller jump by itself
CERTAINTY = 4.0  # standard errors, by which a shift must improve the fit
RECOVERY = 0.3  # it must also undo this share of the rise in misfit
BENT_COST = 4.0  # misfit, summed over the events, that a shift must save to be taken as other than rigid
MEMORY, FROZEN_MEMORY = 0.85, 0.98  # of the usual misfit, from one beat to the next; the second while it rises
#: The usual misfit of a bank that has been saved. It makes the first beats an alarm, because the probe may have moved.
UNKNOWN = 0.0


class Events(NamedTuple):
    ticks: Array
    channels: Array  # (events, CHANNELS), the peak's first
    waveforms: Array  # (events, 2 LAG + 1, CHANNELS, LANES): whitened, at each lag

    def part(self, rows: Array) -> "Events":
        return Events(*(values[rows] for values in self))


class Jump(NamedTuple):
    tick: int
    ends: Array  # (2,): µm, at the lowest and at the highest contact

    def at(self, depths: Array, carrier: Carrier) -> Array:
        along = carrier.locations[:, carrier.axis]
        return np.interp(depths, (along.min(), along.max()), self.ends)


def find_jump(
    signal: Signal, bank: Bank, transform: WhiteningTransform, usual: float, frozen: bool = False
) -> tuple[Jump | None, float]:
    """The first jump in ``signal``, if any; and the ``usual`` misfit, brought up to date."""
    if np.count_nonzero(bank.entries["unit_id"] >= 0) < FEWEST_UNITS:
        return None, np.inf
    events = large_events(signal, bank)
    misfits, beats = misfits_of(events, bank), events.ticks // BEAT_TICKS
    first = 0  # of the beats that are judged together, because each has too few events
    for beat in np.unique(beats).tolist():
        values = misfits[(beats >= first) & (beats <= beat)]
        if len(values) < FEWEST_EVENTS:
            continue
        rise = values.mean() - usual
        if rise > max(ALARM, ALARM_ERRORS * values.std() / len(values) ** 0.5):
            rows = np.flatnonzero((beats >= first - 1) & (beats < beat + SEARCH_BEATS))
            lasts, least = misfits[rows][beats[rows] >= first].mean() - usual > ALARM, rise * (usual != UNKNOWN)
            if lasts and (jump := _search(events.part(rows), misfits[rows], bank, transform.carrier, least)):
                return jump, usual if usual != UNKNOWN else np.inf
            usual = values.mean() if usual == UNKNOWN else usual + rise / 2
        memory = 0.0 if usual == np.inf else FROZEN_MEMORY if frozen and rise > 0 else MEMORY
        usual, first = float(values.mean() + memory * (usual - values.mean()) if memory else values.mean()), beat + 1
    return None, usual


def moved_bank(bank: Bank, carrier: Carrier, shifts: Array) -> Bank:
    """With each entry carried by its own shift."""
    entries, places = bank.entries.copy(), bank.neighbourhoods.locations
    aims = places[entries["peak_channel"]]
    aims[:, carrier.axis] += shifts
    entries["peak_channel"] = _nearest(places, aims)
    entries["neighbourhood"] = bank.neighbourhoods.of_channel[entries["peak_channel"]]
    homes = np.ascontiguousarray(bank.entries["neighbourhood"]), np.ascontiguousarray(entries["neighbourhood"])
    tails = {row: tail for row, tail in bank.tails.items() if homes[0][row] == homes[1][row]}
    return replace(bank, tails=tails, entries=entries, templates=carried(carrier, bank.templates, *homes, shifts))


def bank_after(bank: Bank, carrier: Carrier, jump: Jump) -> Bank:
    return moved_bank(
        bank, carrier, jump.at(bank.neighbourhoods.locations[bank.entries["peak_channel"], carrier.axis], carrier)
    )


def _search(events: Events, misfits: Array, bank: Bank, carrier: Carrier, rise: float) -> Jump | None:
    shifts = np.arange(-FARTHEST_UM, FARTHEST_UM + 1, STEP_UM)
    gains = misfits - np.array(
        [misfits_of(events, moved_bank(bank, carrier, np.full(len(bank.entries), s))) for s in shifts]
    )
    since = np.cumsum(gains[:, ::-1], axis=1)[:, ::-1]  # of each shift, were the jump just before each event
    rigid, first = np.unravel_index(since.argmax(), since.shape)
    along = carrier.locations[:, carrier.axis]
    gains, heights = gains[:, first:], (along[events.channels[first:, 0]] - along.min()) / np.ptp(along)
    # Tissue that bends moves less at one end, and seldom the other way.
    reach = abs(shifts[rigid]) / 2 + 2 * STEP_UM
    lows, highs = (part.ravel() for part in np.meshgrid(*[shifts[rigid] + np.linspace(-reach, reach, 25)] * 2))
    places = np.clip((lows[:, None] + (highs - lows)[:, None] * heights + FARTHEST_UM) / STEP_UM, 1, len(shifts) - 2)
    middle, columns = np.rint(places).astype(int), np.arange(len(heights))
    before, at, after, part = *(gains[middle + step, columns] for step in (-1, 0, 1)), places - middle
    fits = at + part * (after - before) / 2 + part**2 * (after + before - 2 * at) / 2
    best = int((fits.sum(axis=1) - BENT_COST * (np.abs(highs - lows) / reach) ** 0.5).argmax())
    gain, ends = fits[best], np.array([lows[best], highs[best]])
    helped = len(np.unique(events.channels[first:, 0][gain > ALARM]))
    if len(gain) < FEWEST_EVENTS or helped < FEWEST_UNITS or np.abs(ends).max() < LEAST_UM:
        return None
    if gain.mean() < max(CERTAINTY * gain.std() / len(gain) ** 0.5, RECOVERY * rise):
        return None
    return Jump(
        int(events.ticks[first]) - 2 if first else 0 if events.ticks[0] < BEAT_TICKS else int(events.ticks[0]), ends
    )


def large_events(signal: Signal, bank: Bank) -> Events:
    """An even sample of the large spikes."""
    whitener, nearest = bank.noise.whitener, np.ascontiguousarray(bank.neighbourhoods.nearest[:, :CHANNELS])
    columns, channels = _peaks(signal.samples, signal.valid, whitener.scales, nearest).T
    most = max(2 * FEWEST_EVENTS, min(MOST_EVENTS, EVENTS_EACH_CHANNEL * len(nearest))) * len(signal.valid) / BEAT_TICKS
    rows = np.linspace(0, len(columns) - 1, min(len(columns), round(most) + 1)).astype(int)
    columns, near = columns[rows], nearest[channels[rows]]
    return Events((columns - LEAD) // TICK, near, _whitened(signal.samples, whitener, columns, near))


def misfits_of(events: Events, bank: Bank) -> Array:
    """The log of the energy that each event's best template leaves, over the noise's. Overlaps count for little."""
    neighbourhoods: Neighbourhoods = bank.neighbourhoods
    left = _left(
        events.waveforms,
        events.channels,
        bank.templates,
        neighbourhoods.channels[bank.entries["neighbourhood"]],
        len(neighbourhoods.nearest),
    )
    return np.log(np.maximum(left / (bank.noise.power * events.channels.shape[1] * LANES), 0.5))


@kernel
def _nearest(places: Array, aims: Array) -> Array:
    found = np.zeros(len(aims), np.int64)
    for i in range(len(aims)):
        least = np.inf
        for c in range(len(places)):
            squares = (
                (places[c, 0] - aims[i, 0]) ** 2 + (places[c, 1] - aims[i, 1]) ** 2 + (places[c, 2] - aims[i, 2]) ** 2
            )
            if squares < least:
                found[i], least = c, squares
    return found


@kernel
def _peaks(samples: Array, valid: Array, scales: Array, nearest: Array) -> Array:
    """(peaks, 2): the column of each large spike's first extreme, and its channel; in order of time."""
    channels, ticks = len(samples), len(valid)
    heights, found, count = (
        np.empty((ticks, channels), np.float32),
        np.empty((ticks * (1 + channels // 32), 2), np.int64),
        0,
    )
    for c in range(channels):
        for tick in range(ticks):
            heights[tick, c] = largest(absolute(load8(samples, c * samples.shape[1] + LEAD + tick * TICK))) * scales[c]
    for tick in range(3, ticks - 3):
        for c in range(channels):
            if heights[tick, c] < LARGE or count == len(found):
                continue
            alone = True
            for other in range(tick - 2, tick + 3):
                for near in nearest[c]:
                    alone &= valid[other] and heights[other, near] <= heights[tick, c]
            if alone:
                top = first = LEAD + tick * TICK
                for column in range(top, top + TICK):
                    top = column if abs(samples[c, column]) > abs(samples[c, top]) else top
                first = top - 1
                for column in range(top - TICK, top):  # after a causal filter, the rebound may be the larger
                    first = (
                        column if samples[c, column] * samples[c, top] < samples[c, first] * samples[c, top] else first
                    )
                found[count, 0] = first if -samples[c, first] / samples[c, top] > 0.65 else top
                found[count, 1], count = c, count + 1
    return found[:count]


@kernel
def _whitened(samples: Array, whitener: Whitener, columns: Array, channels: Array) -> Array:
    waveforms = np.empty((len(columns), 2 * LAG + 1, channels.shape[1], LANES), np.float32)
    line = np.empty(2 * LANES, np.float32)
    for i in range(len(columns)):
        for row in range(channels.shape[1]):
            c, early, late = channels[i, row], fill(0.0), fill(0.0)
            for k in range(whitener.neighbours.shape[1]):
                start = whitener.neighbours[c, k] * samples.shape[1] + columns[i] - BEFORE + START - LAG
                for lag in range(LAGS):
                    early = fma(load(samples, start - lag), whitener.weights[c, k, lag], early)
                    late = fma(load(samples, start - lag + 2 * LAG), whitener.weights[c, k, lag], late)
            store(line, 2 * LAG, late)
            store(line, 0, early)
            for lag in range(2 * LAG + 1):
                store(waveforms, ((i * (2 * LAG + 1) + lag) * channels.shape[1] + row) * LANES, load(line, lag))
    return waveforms


@kernel
def _left(waveforms: Array, channels: Array, templates: Array, homes: Array, num_channels: int) -> Array:
    rows = np.full((len(homes), num_channels), -1, np.int16)
    for unit in range(len(homes)):
        for row in range(homes.shape[1]):
            rows[unit, homes[unit, row]] = row
    left, size = np.empty(len(waveforms)), channels.shape[1] * LANES
    shape, fits = np.empty((channels.shape[1], LANES), np.float32), np.empty(2 * LAG + 1)
    for i in range(len(waveforms)):
        gain, event = 0.0, waveforms[i]
        for unit in range(len(homes)):
            if not 0 <= rows[unit, channels[i, 0]] < max(CHANNELS, homes.shape[1] // 2):  # it peaks far from the event
                continue
            for row in range(channels.shape[1]):
                source = rows[unit, channels[i, row]]
                at = (unit * homes.shape[1] + source) * LENGTH + START
                store(shape, row * LANES, load(templates, at) if source >= 0 else fill(0.0))
            best = 1
            for lag in range(2 * LAG + 1):
                fits[lag] = dot(event, lag * size, shape, 0, size)
            for lag in range(2, 2 * LAG):
                best = lag if fits[lag] > fits[best] else best
            fit = (
                summit(fits[best - 1], fits[best], fits[best + 1])[1]
                if fits[best] >= max(fits[best - 1], fits[best + 1])
                else max(fits[best - 1], fits[best + 1])
            )
            gain = max(
                gain,
                max(fit + AMPLITUDE_PRECISION, 0.0) ** 2 / (dot(shape, 0, shape, 0, size) + AMPLITUDE_PRECISION)
                - AMPLITUDE_PRECISION,
            )
        left[i] = dot(event, LAG * size, event, LAG * size, size) - gain
    return left
