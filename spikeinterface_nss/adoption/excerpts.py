"""Reads the signal around given spikes, and makes a template of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..frontend.conditioner import Conditioner, Design
from ..frontend.excerpts import in_noise_levels
from ..frontend.whitening import LAGS, RATE
from ..learning.model.centring import FIRST_PEAK_SHARE
from ..learning.review.births import create_unit
from ..learning.units import Unit
from ..learning.waveforms import Waveforms
from ..matching.shapes import BEFORE, LENGTH
from ..presets.adaptive import Adaptive
from ..presets.labeller import design_of
from ..presets.parts import GroupContext

#: This many working samples are read on each side of a spike, for the filters to settle.
AROUND_SAMPLES = 360
#: Its peak may lie this many working samples from the time that was given.
MAX_LAG_SAMPLES = 12
#: It takes this many spikes to show a waveform.
MIN_SPIKES = 3
#: Their median must stand out of the noise by this many standard errors.
MIN_PEAK_ERRORS = 5.0
#: A template is made from about this many spikes.
SEED_SPIKES = 120
#: They are chosen among this many of the unit's last ones.
RECENT_SPIKES = 600
#: No fewer than this are kept as the cleanest.
MIN_CLEAN_SPIKES = 30
#: The standard error of a median, over that of a mean.
_MEDIAN_ERROR = 1.25

#: Gives the samples from a start to a stop.
Read = Callable[[int, int], Array]
#: Each row has a sample, a group, and the displacement at that group's knots.
Motion = list[tuple[int, int, Array]]


class Peak(NamedTuple):
    group: int
    channel: int  # within the group
    lag: int  # working samples after the given time


class MadeTemplate(NamedTuple):
    group: int
    unit: Unit


@dataclass
class SpikeReader:
    model: Model
    read: Read
    length: int

    def readable(self, samples: Array) -> Array:
        """The spikes that do not lie at an end."""
        margin = AROUND_SAMPLES * self.model.sampling_frequency / RATE + 1
        return samples[(samples > margin) & (samples < self.length - margin)]

    def find_peak(self, samples: Array) -> Peak | None:
        """Of these spikes' waveform; or None, if they show none."""
        if len(samples) < MIN_SPIKES:
            return None
        excerpts = [self._raw(sample) for sample in samples.tolist()]
        columns = slice(AROUND_SAMPLES - MAX_LAG_SAMPLES, AROUND_SAMPLES + MAX_LAG_SAMPLES)
        peaks = []
        for index, group in enumerate(self.model.groups):
            cuts = [in_noise_levels(raw[:, group.channels], self._design(index))[:, columns] for raw in excerpts]
            heights = np.abs(np.median(cuts, axis=0)) * np.sqrt(len(cuts)) / _MEDIAN_ERROR
            channel = int(heights.max(axis=1).argmax())
            onset = int(np.argmax(heights[channel] > FIRST_PEAK_SHARE * heights.max()))
            column = onset + int(heights[channel, onset : onset + 3].argmax())
            peaks.append((float(heights.max()), Peak(index, channel, column - MAX_LAG_SAMPLES)))
        height, peak = max(peaks)
        return peak if height > MIN_PEAK_ERRORS else None

    def filtered(self, group: int, sample: int) -> Array:
        """(the group's channels, 2 AROUND_SAMPLES)"""
        channels = self.model.groups[group].channels
        design = self._design(group)
        return Conditioner.at_rest(len(channels), design).filter(self._raw(sample)[:, channels], design).body

    def _raw(self, sample: int) -> Array:
        reach = round(AROUND_SAMPLES * self.model.sampling_frequency / RATE)
        return replace(self.model.intake, tail=None).aligned(self.read(sample - reach, sample + reach), last=True)

    def _design(self, group: int) -> Design:
        model = self.model
        context = GroupContext(model.settings, model.sampling_frequency, model.groups[group])
        return design_of(context)._replace(mains=False)


def template_from_spikes(reader: SpikeReader, samples: Array, rate_hz: float, motion: Motion) -> MadeTemplate | None:
    """From those of a unit's last spikes that were fired nearest to where the tissue is now."""
    peak = reader.find_peak(samples[-SEED_SPIKES:])
    if peak is None:
        return None
    engine = reader.model.engines[peak.group]
    assert isinstance(engine, Adaptive)
    learner = engine.learner
    neighbourhood = int(learner.neighbourhoods.of_channel[peak.channel])
    if learner.noise is None or not learner.units.has_room(neighbourhood):
        return None

    samples = samples[-RECENT_SPIKES:]
    now_um = 0.0
    shifts_um = np.zeros(len(samples))
    tracker = learner.tracker
    path = [(sample, at_knots) for sample, group, at_knots in motion if group == peak.group]
    if tracker and path:
        now_um = float(tracker.at(peak.channel, tracker.applied_um))
        displacements_um = [tracker.at(peak.channel, at_knots) for _, at_knots in path]
        shifts_um = np.interp(samples, [sample for sample, _ in path], displacements_um)
    rows = np.sort(np.lexsort((-samples, np.abs(shifts_um - now_um) // 2))[: 2 * SEED_SPIKES])

    channels = learner.neighbourhoods.channels[neighbourhood]
    start = AROUND_SAMPLES + peak.lag - BEFORE - LAGS
    signals = (reader.filtered(peak.group, sample) for sample in samples[rows].tolist())
    cuts = (signal[channels, start : start + LAGS + LENGTH] for signal in signals)
    waveforms = np.array([learner.transform.whiten(cut, neighbourhood)[:, LAGS:] for cut in cuts])
    clean = _cleanest(waveforms)
    times_s = samples[rows[clean]] / reader.model.sampling_frequency + peak.lag / RATE
    seeds = replace(Waveforms.of(waveforms[clean], times_s), shifts_um=shifts_um[rows[clean]])
    unit = create_unit(learner, neighbourhood, seeds, now_um)
    unit.rate_hz = rate_hz
    unit.usual_rate_hz = rate_hz
    return MadeTemplate(peak.group, unit)


def _cleanest(waveforms: Array) -> Array:
    """The rows of the half that lies nearest to the median.

    No other spikes have been peeled from these waveforms, and a few large neighbours would outweigh a small unit.
    """
    misfits = np.square(waveforms - np.median(waveforms, axis=0)).sum(axis=(1, 2))
    count = max(len(misfits) // 2, min(len(misfits), MIN_CLEAN_SPIKES))
    return np.sort(np.argsort(misfits, kind="stable")[:count])
