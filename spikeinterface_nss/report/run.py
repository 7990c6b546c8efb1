"""A sort or a live run, as the page and the exports look at it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._kernels import Array
from ..curation.reasons import Reason
from ..engine.model import Model
from ..frontend.conditioner import Conditioner
from ..frontend.excerpts import Reader
from ..frontend.layout import ASSUMED_PITCH_UM
from ..frontend.whitening import RATE
from ..presets.labeller import plain_design
from ..storage.result import Result

MARGIN_S = 0.015  # that is read on each side of a stretch, for the filters


@dataclass
class SortedRun:
    """Channels are counted as in the model. Times are in seconds, with the segments end to end."""

    result: Result
    model: Model | None  # a live run has none until it has units
    read: Reader | None = None  # gives samples on the model's scale
    spans: list[tuple[int, int, int]] = field(default_factory=list)  # that it can read: segment, start and stop
    channel_names: list[str] | None = None
    is_live: bool = False  # it is under way, and only its last seconds can be read
    since_s: float = 0.0  # earlier spikes are not in the result

    @cached_property
    def names(self) -> list[str]:
        count = self.model.num_channels if self.model else 1 + self.result.units["peak_channel"].max(initial=0)
        return self.channel_names or [str(channel) for channel in range(count)]

    @cached_property
    def lengths(self) -> Array:
        return np.maximum(np.subtract(self.result.num_samples, self.result.first_samples), 1)

    @cached_property
    def shifts(self) -> Array:
        """Added to a segment's sample numbers, these lay the segments end to end."""
        return np.cumsum(self.lengths, dtype=np.int64) - self.lengths - self.result.first_samples

    @property
    def seconds(self) -> float:
        return float(self.lengths.sum() / self.result.sampling_frequency)

    def times_of(self, rows: Array) -> Array:
        return (rows["sample_index"] + self.shifts[rows["segment_index"]]) / self.result.sampling_frequency

    @cached_property
    def trains(self) -> list[Array]:
        """Each unit's spikes, in order of time."""
        spikes = self.result.spikes
        spikes = spikes[np.lexsort((self.times_of(spikes), spikes["unit_id"]))]
        return np.split(spikes, np.searchsorted(spikes["unit_id"], self.result.units["unit_id"]))[1:]

    @cached_property
    def times(self) -> list[Array]:
        """Those of each unit's spikes."""
        return [self.times_of(train) for train in self.trains]

    @cached_property
    def is_described(self) -> Array:
        """For each unit. One that is newer than a live run's table has spikes, and only placeholders beside them."""
        units = self.result.units
        return ~(np.isnan(units["snr"]) & (units["quality_reason"] == Reason.UNJUDGED.sentence))

    @cached_property
    def endings(self) -> dict[int, str]:
        """By id, what became of the units that ended. An offline sort labels all its spikes with the final units."""
        found: dict[int, str] = {}
        if self.model and not self.model.settings.causal and not self.is_live:
            return found
        for kind, unit_id, other_id in self.result.events[["kind", "unit_id", "other_id"]].tolist():
            if kind == "merge" and other_id >= 0:
                found[unit_id] = f"merged into {other_id}"
            elif kind in ("merge", "retirement"):
                found[unit_id] = "retired"
            else:
                found.pop(unit_id, None)
        return found

    @cached_property
    def gains_uv(self) -> Array | None:
        """For each unit of the model's scale, by channel; None if no rig has declared a gain."""
        if self.model is None:
            return None
        intake = self.model.intake
        if intake.data_uv is None:
            return intake.model_uv
        return intake.data_uv if intake.scales is None else intake.data_uv / intake.scales

    def in_uv(self, waveforms: Array, channels: Array) -> Array:
        """``waveforms`` (..., channels, samples) on the model's scale. Without gains they stay on it."""
        return waveforms if self.gains_uv is None else waveforms * self.gains_uv[channels, None]

    @cached_property
    def positions(self) -> Array | None:
        """(channels, 2) in µm; None unless every channel has a place of its own, which the sorter did not assume."""
        if self.model is None or self.model.num_channels == 1:
            return None
        places = np.zeros((self.model.num_channels, 3))
        for group in self.model.groups:
            places[group.channels] = group.locations
            steps = np.arange(len(group.channels))
            if len(steps) > 1 and np.array_equal(group.locations, np.outer(steps, [0, ASSUMED_PITCH_UM, 0])):
                return None
        spans = np.max([np.ptp(group.locations, axis=0) for group in self.model.groups], axis=0)
        places = places[:, np.sort(np.argsort(-(spans + [1e-3, 1e-3, 0]), kind="stable")[:2])]
        return places if len(np.unique(places, axis=0)) == len(places) else None

    def near(self, channel: int) -> Array:
        """The channels of its group, the nearest first."""
        for group in self.model.groups if self.model else ():
            own = group.channels == channel
            if own.any():
                distances = np.linalg.norm(group.locations - group.locations[own], axis=1) - own
                return group.channels[np.argsort(distances, kind="stable")]
        return np.array([channel])

    def readable(self, spikes: Array, before_s: float, after_s: float) -> Array:
        """Those around which ``stretch`` can be called."""
        rate = self.result.sampling_frequency
        inside = np.zeros(len(spikes), bool)
        for segment, start, stop in self.spans:
            low = start + (before_s + MARGIN_S) * rate + 1
            high = stop - (after_s + MARGIN_S) * rate - 1
            samples = spikes["sample_index"]
            inside |= (spikes["segment_index"] == segment) & (samples > low) & (samples < high)
        return spikes[inside]

    def stretch(self, spike: Array, channels: Array, before_s: float, after_s: float) -> Array:
        """(channels, working samples) around a spike, through the adaptive preset's filters."""
        assert self.read and self.model
        rate = self.result.sampling_frequency
        sample = int(spike["sample_index"])
        start = sample - round((before_s + MARGIN_S) * rate)
        stop = sample + round((after_s + MARGIN_S) * rate)
        samples = self.read(int(spike["segment_index"]), start, stop)[:, channels].astype(np.float64)
        samples = np.nan_to_num(samples - samples[0], posinf=0, neginf=0).astype(np.float32)
        design = plain_design(self.model.settings, rate, len(channels))
        first = round(MARGIN_S * RATE)
        body = Conditioner.at_rest(len(channels), design).filter(samples, design).body
        return body[:, first : first + round((before_s + after_s) * RATE)]
