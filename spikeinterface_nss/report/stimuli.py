"""What the page shows of each unit around the stimuli."""

from typing import Any

import numpy as np

from ..stimuli.artefact import key_of
from .clouds import evenly
from .packing import figure, packed
from .run import SortedRun

#: The raster has this many stimuli, at most.
MAX_TRIALS = 300
#: The most dots in one unit's raster, and in all together.
DOTS = (4000, 300_000)
#: The charts reach this far after a start, unless the stimuli are longer. They reach half as far before.
LEAST_REACH_MS = 30.0
MOST_REACH_MS = 3000.0
BINS = 90


def stimulus_contents(run: SortedRun) -> dict[str, Any] | None:
    stimulation = run.result.stimulation
    if stimulation is None or not len(stimulation.stimuli):
        return None
    each_ms = 1e3 / run.result.sampling_frequency
    stimuli = stimulation.stimuli
    starts = key_of(stimuli[:, 0], stimuli[:, 1])
    lengths_ms = (stimuli[:, 2] - stimuli[:, 1]) * each_ms
    latest_ms = np.nanmax([0.0, *stimulation.responses["stimulus_latency_ms"]])
    reach_ms = float(np.clip(1.5 * max(np.median(lengths_ms), latest_ms), LEAST_REACH_MS, MOST_REACH_MS))
    edges_ms = np.linspace(-reach_ms / 2, reach_ms, BINS + 1)
    shown = evenly(np.arange(len(starts)), MAX_TRIALS)
    most_dots = min(DOTS[0], DOTS[1] // max(len(run.trains), 1))

    units = {}
    for row, (unit_id, train) in enumerate(zip(run.result.units["unit_id"].tolist(), run.trains)):
        keys = key_of(train["segment_index"], train["sample_index"])
        below = keys.searchsorted(starts[:, None] + np.ceil(edges_ms / each_ms).astype(np.int64))
        dots = [
            np.c_[
                (keys[below[trial, 0] : below[trial, -1]] - starts[trial]) * each_ms,
                np.full(np.ptp(below[trial]), place),
            ]
            for place, trial in enumerate(shown.tolist())
        ]
        channels = stimulation.channels[row][stimulation.channels[row] >= 0]
        waveforms = stimulation.waveforms[row, :, : len(channels)]
        responses = stimulation.responses[row]
        units[unit_id] = {
            "raster": packed(evenly(np.concatenate(dots), most_dots).T, 16),
            "histogram": packed(np.diff(below).mean(axis=0) * 1e3 / np.diff(edges_ms), 16),
            "channels": channels.tolist(),
            "waveforms": packed(run.in_uv(waveforms, channels), 16),
            **{name.removeprefix("stimulus_"): figure(responses[name]) for name in responses.dtype.names},
        }
    about = {"count": len(starts), "range": edges_ms[[0, -1]].tolist(), "lengths": packed(lengths_ms[shown], 16)}
    return about | {"sampleMs": each_ms, "units": units}
