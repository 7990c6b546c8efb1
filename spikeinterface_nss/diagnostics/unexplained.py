"""Counts the large events that a result leaves out, on a bounded sample of the recording."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..frontend.excerpts import SETTLING, Reader, in_noise_levels, spread
from ..frontend.layout import BUNDLE_CHANNELS, Group
from ..frontend.whitening import RATE
from ..presets.labeller import design_of
from ..presets.parts import GroupContext
from ..storage.result import Result

LARGE = 7.0  # noise levels, which noise alone never reaches
#: One stretch is looked at for this much recording.
EVERY_S = 8.0
#: The limits of their number.
STRETCHES = (6, 24)
#: A stretch's length times its channels.
CHANNEL_S = 32.0
#: The limits of its length.
STRETCH_S = (0.2, 1.0)
HUM_S = 1.5  # before each stretch, for the canceller to find the hum
GAP_S = 3e-3
STARTING_S = 10.0  # in which a causal run has yet to learn its units
#: A peak this near a larger one may be part of the same event.
NEAR_UM = 100.0
#: It is, if it also lies within these lags.
EVENT_S = (-1e-3, 2e-3)
#: A spike may explain an event this near it.
REACH_UM = 120.0
#: It must lie within these lags.
SAME_S = (-0.7e-3, 1e-3)
#: It must have this share of the event's size.
MIN_SIZE_SHARE = 0.4
CONTROL_S = (-0.017, -0.013, 0.013, 0.017)  # lags at which only chance gives a spike
LOBE_SIZE = 1.5  # of its spike's amplitude, at most
#: Events at these lags are a long spike's lobes, if enough keep to one lag.
LOBE_S = (-3e-3, 12e-3)
#: They keep to it within this.
LOBE_SPREAD_S = 3e-4
#: It takes this many.
MIN_LOBES = 3
#: This many times what chance gives are added to that.
BEYOND_CHANCE = 5.0
EVENT = np.dtype([("time", "f8"), ("channel", "i8"), ("size", "f8"), ("unit", "i8")])


class Count(NamedTuple):
    large: int
    unexplained: int


def large_events(signal: Array, group: Group, sign: str = "auto") -> Array:
    """In ``signal`` (the group's channels, working samples) in noise levels. Times are in seconds, and rise."""
    sizes = np.abs(signal)
    channels, columns = np.nonzero(sizes[:, 1:-1] > LARGE)
    around = sizes[channels[:, None], columns[:, None] + np.arange(3)]
    tops = around.argmax(axis=1) == 1
    if sign in ("neg", "pos"):
        tops &= (signal[channels, columns + 1] > 0) == (sign == "pos")
    peaks = np.zeros(np.count_nonzero(tops), EVENT)
    peaks["time"] = (columns[tops] + 1) / RATE
    peaks["channel"] = channels[tops]
    peaks["size"] = around[tops, 1]
    peaks.sort(order="time", kind="stable")
    part, whole = _pairs(peaks, peaks, group, EVENT_S, NEAR_UM)
    return np.delete(peaks, part[peaks["size"][part] < peaks["size"][whole]])


def note_unexplained(model: Model, result: Result, read: Reader, hums: bool = False) -> list[Count]:
    """Store the share in ``result``, and return each group's count. Channels are counted as in the model.

    ``hums`` says that hum was heard at some time: the model knows only of hum at the recording's end.
    """
    settings = model.settings
    rate = model.sampling_frequency
    starts = np.cumsum([0, *result.num_samples], dtype=np.int64) / rate
    cancellers = [engine.conditioner.mains for engine in model.engines]
    hums |= any(mains and (mains.hum or mains.expected) for mains in cancellers)
    lead_s = HUM_S if hums else 2 * SETTLING / RATE
    length = round((np.clip(CHANNEL_S / model.num_channels, *STRETCH_S) + lead_s) * rate)
    stretches = spread(result.num_samples, int(np.clip(starts[-1] / EVERY_S, *STRETCHES)), length)
    skipped = STARTING_S if settings.causal and settings.learn else 0.0
    found: list[list[Array]] = [[np.zeros(0, EVENT)] for _ in model.groups]
    spans = np.zeros((0, 2))
    for segment, start, stop in (item for item in stretches if starts[item[0]] + item[1] / rate >= skipped):
        samples = read(segment, start, stop)
        begin = starts[segment] + start / rate
        spans = np.vstack([spans, (begin, begin + len(samples) / rate)])
        gaps = _gaps(result, segment, start, stop)
        for own, group in zip(found, model.groups):
            design = design_of(GroupContext(settings, rate, group))._replace(mains=hums)
            events = large_events(in_noise_levels(samples[:, group.channels], design), group, settings.peak_sign)
            events = events[(events["time"] > lead_s) & (events["time"] < len(samples) / rate - LOBE_S[1])]
            frames = start + events["time"][:, None] * rate
            near = gaps[gaps["group"] == group.label]
            events = events[~((frames > near["start"]) & (frames < near["stop"])).any(axis=1)]
            events["time"] += begin
            own.append(events)
    times = starts[result.spikes["segment_index"]] + result.spikes["sample_index"] / rate
    sampled = np.searchsorted(spans[:, 0], times, side="right") > np.searchsorted(spans[:, 1], times)
    spikes = np.zeros(np.count_nonzero(sampled), EVENT)
    counts = []
    spikes["time"] = times[sampled]
    spikes["size"] = np.abs(result.spikes["amplitude"][sampled])
    spikes["unit"] = np.searchsorted(result.units["unit_id"], result.spikes["unit_id"][sampled])
    spikes["channel"] = result.units["peak_channel"][spikes["unit"]]
    for own, group in zip(found, model.groups):
        near = spikes[np.isin(spikes["channel"], group.channels)]
        near["channel"] = np.searchsorted(group.channels, near["channel"])
        counts.append(_count(np.concatenate(own), near, group, float(np.diff(spans).sum())))
    result.large_events, unexplained = np.sum(counts, axis=0).tolist()
    result.unexplained_share = unexplained / result.large_events if result.large_events else None
    return counts


def _gaps(result: Result, segment: int, start: int, stop: int) -> Array:
    """Those that touch a stretch, with the margins in which no spike can be whole."""
    gaps = result.gaps[result.gaps["segment_index"] == segment]
    margin = round(GAP_S * result.sampling_frequency)
    gaps["start"] = gaps["start"] - margin
    gaps["stop"] = gaps["stop"] + margin
    return gaps[(gaps["start"] < stop) & (gaps["stop"] > start)]


def _count(events: Array, spikes: Array, group: Group, seconds: float) -> Count:
    left = _unmatched(events, spikes, group)
    event, spike = _pairs(left, spikes, group, LOBE_S, 2 * REACH_UM)
    smaller = left["size"][event] < LOBE_SIZE * spikes["size"][spike]
    event = event[smaller]
    spike = spike[smaller]
    lobes = np.zeros(len(left), np.bool_)
    for unit in np.unique(spikes["unit"][spike]):
        own = spikes["unit"][spike] == unit
        lags = left["time"][event[own]] - spikes["time"][spike[own]]
        alike = np.diff(np.searchsorted(np.sort(lags), lags[:, None] + (-LOBE_SPREAD_S, LOBE_SPREAD_S)))[:, 0]
        fired = spikes["unit"] == unit
        channel = spikes["channel"][spike[own][0]]
        nearby = np.count_nonzero(_are_near(group, left["channel"], channel, 2 * REACH_UM))
        chance = np.count_nonzero(fired) * 2 * LOBE_SPREAD_S * nearby / seconds
        lobes[event[own][alike >= MIN_LOBES + BEYOND_CHANCE * chance - 0.5]] = True
    # Among many units, some events have an unrelated spike near them: as many as would at another time.
    large = len(events) - int(lobes.sum())
    left = left[~lobes]
    lone = np.mean([len(_unmatched(left, spikes, group, lag)) for lag in CONTROL_S]) / max(len(left), 1)
    return Count(large, min(round(len(left) / max(lone, 0.5)), large))


def _unmatched(events: Array, spikes: Array, group: Group, lag: float = 0.0) -> Array:
    event, spike = _pairs(events, spikes, group, (SAME_S[0] + lag, SAME_S[1] + lag), REACH_UM)
    return np.delete(events, event[spikes["size"][spike] > MIN_SIZE_SHARE * events["size"][event]])


def _pairs(events: Array, others: Array, group: Group, lags: tuple[float, float], um: float) -> tuple[Array, Array]:
    """Rows of ``events``, and of the ``others`` that are near them and that they follow by these ``lags``."""
    first, end = (np.searchsorted(others["time"], events["time"] - lag) for lag in lags[::-1])
    rows = np.repeat(np.arange(len(events)), end - first)
    partners = np.arange(len(rows)) - np.repeat(np.cumsum(end - first) - end, end - first)
    near = _are_near(group, events["channel"][rows], others["channel"][partners], um)
    return rows[near], partners[near]


def _are_near(group: Group, channels: Array, others: Array, um: float) -> Array:
    um = np.inf if group.joined or len(group.channels) <= BUNDLE_CHANNELS else um
    return np.sum([np.square(axis[channels] - axis[others]) for axis in group.locations.T], axis=0) <= um**2
