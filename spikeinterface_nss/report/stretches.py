"""For each unit, a stretch of the filtered signal with the sorted spikes that show in it."""

from typing import Any

import numpy as np

from .._kernels import Array
from ..frontend.peaks import MAD_TO_SD
from ..frontend.whitening import RATE
from ..matching.shapes import BEFORE, LENGTH
from .clouds import MAX_CHANNELS, Cloud
from .packing import figure, packed
from .run import SortedRun

#: The limits of a stretch's length.
STRETCH_S = (0.04, 0.1)
#: All stretches together have about this many values.
STRETCH_VALUES = 800_000
#: Each has this many channels.
STRETCH_CHANNELS = 4
#: It lies around the middle one in size of this many last spikes, because the waveform is of the run's end too.
LAST_SPIKES = 21
#: A unit's spikes are marked if they reach this many noise levels on one of those channels.
VISIBLE_LEVELS = 1.5
#: The channels are drawn this many times the unit's own peak apart.
PITCH_PEAKS = 1.4
#: But they are at least this many noise levels apart.
PITCH_LEVELS = 7.0
#: A larger neighbour's spikes are cut off at this many times that distance.
CUT_PITCHES = 1.2


class Stretches:
    def __init__(self, run: SortedRun, clouds: list[Cloud | None]) -> None:
        self.run = run
        self.clouds = clouds
        self.peaks = np.zeros((len(clouds), len(run.names)))  # of each unit's waveform on each channel
        for row, cloud in enumerate(clouds):
            if cloud:
                self.peaks[row, cloud.channels] = np.abs(cloud.mean).max(axis=1)
            elif run.is_described[row]:  # without a waveform, it may show on any channel near it
                self.peaks[row, run.near(run.result.units["peak_channel"][row])[:MAX_CHANNELS]] = np.inf

    def of(self, row: int) -> dict[str, Any] | None:
        """Around a typical spike of the unit in this ``row`` of the table, and on that unit's scale."""
        run = self.run
        channels = np.sort(run.near(run.result.units["peak_channel"][row])[:STRETCH_CHANNELS])
        half_s = float(np.clip(STRETCH_VALUES / (len(self.clouds) * len(channels) * RATE), *STRETCH_S)) / 2
        last = run.readable(run.trains[row], half_s, half_s)[-LAST_SPIKES:]
        if not len(last):
            return None
        spike = np.sort(last, order="amplitude")[len(last) // 2]
        start = float(run.times_of(spike)) - half_s
        samples = run.in_uv(run.stretch(spike, channels, half_s, half_s), channels)
        levels = np.median(np.abs(samples), axis=1) / MAD_TO_SD

        is_visible = (self.peaks[:, channels] > VISIBLE_LEVELS * levels).any(axis=1)
        is_visible[row] = True
        first = samples.shape[1] // 2 - BEFORE
        own = self.peaks[row, channels] if self.clouds[row] else samples[:, first : first + LENGTH]
        pitch = max(PITCH_PEAKS * np.abs(own).max(), PITCH_LEVELS * levels.max()) or 1.0
        limit = CUT_PITCHES * pitch
        return {
            "start": start,
            "channels": channels.tolist(),
            "samples": packed(samples.clip(-limit, limit)),
            "pitch": figure(pitch),
            "isCut": bool(np.abs(samples).max() > limit),
            "marks": self._marks(np.flatnonzero(is_visible), start, start + 2 * half_s),
        }

    def _marks(self, rows: Array, start: float, stop: float) -> list[tuple[float, int]]:
        """The ms after ``start``, and the unit, of each spike whose waveform reaches into the stretch."""
        reach = start - (LENGTH - BEFORE) / RATE, stop + BEFORE / RATE
        marks = []
        for row in rows:
            times = self.run.times[row]
            unit_id = int(self.run.result.units["unit_id"][row])
            inside = times[slice(*np.searchsorted(times, reach))]
            marks += [(round(1e3 * (time - start), 2), unit_id) for time in inside.tolist()]
        return marks
