"""A first sort of the signal around the stimuli, which finds the spikes that they evoke."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..engine.offline.run import feed_recording
from ..frontend.excerpts import Reader
from ..frontend.intake import Sampling
from ..learning.review.ids import remove_unit
from ..presets.adaptive import Adaptive
from .artefact import Sizes, key_of
from .windows import Window

#: It takes about this much signal.
PILOT_S = 100.0
#: To label the windows again, this much is read on each side of each.
CONTEXT_S = 0.03
#: A unit is known if it has this many spikes away from the stimuli.
MIN_SPONTANEOUS_SPIKES = 8
#: They must be this share of all its spikes.
MIN_SPONTANEOUS_SHARE = 0.15


class Pilot:
    """Trains are the keys of a unit's spikes, by its id."""

    def __init__(self, model: Model, windows: list[Window], num_samples: list[int], edge_keys: Array) -> None:
        """``model`` is a new one. ``edge_keys`` are those of all edges, in order."""
        self.model = model
        self.windows = windows
        self.num_samples = num_samples
        self.edge_keys = edge_keys
        self.sizes = Sizes.at(model.sampling_frequency)

    def are_spontaneous(self, keys: Array) -> Array:
        reach = self.sizes.before + self.sizes.max_lag
        return self.edge_keys.searchsorted(keys + reach) == self.edge_keys.searchsorted(keys - self.sizes.length)

    def sort(self, read: Reader) -> dict[int, Array]:
        """Afterwards the model has only its known units. The others may be evoked spikes that the artefact distorts."""
        stitched = self._stitched(read, PILOT_S / len(self.windows) / 2)
        trains = _trains_of(self.model, stitched)
        for index, engine in enumerate(self.model.engines):
            assert isinstance(engine, Adaptive)
            for unit in list(engine.learner.units):
                keys = stitched.keys_of(np.rint(unit.spike_times * self.sizes.rate).clip(0).astype(np.int64))
                keys = trains.get(self.model.unit_id(index, unit.reported_id), keys)
                if self.are_spontaneous(keys).sum() < max(MIN_SPONTANEOUS_SPIKES, MIN_SPONTANEOUS_SHARE * len(keys)):
                    remove_unit(engine.learner, unit)
            if engine.learner.noise:
                engine.use_what_was_learned(self.model.settings)
        return trains

    def label(self, read: Reader) -> dict[int, Array]:
        """The spikes of the known units in the windows."""
        model = self.model
        with tempfile.TemporaryDirectory() as folder:
            model.save(path := Path(folder) / "model.nss")
            params = {"model": path, "learn": False, "n_jobs": model.settings.n_jobs}
            sampling = Sampling(shifts=model.intake.shifts)
            frozen = Model.start(model.sampling_frequency, model.num_channels, None, None, params, sampling)
        frozen.intake.unscaled = None  # it is the same signal
        return _trains_of(frozen, self._stitched(read, CONTEXT_S))

    def _stitched(self, read: Reader, context_s: float) -> "Stitched":
        context = round(context_s * self.sizes.rate)
        spans: list[list[int]] = []
        for segment, start, stop, _ in self.windows:
            start = max(start - context, 0)
            stop = min(stop + context, self.num_samples[segment])
            if spans and spans[-1][0] == segment and start <= spans[-1][2]:
                spans[-1][2] = stop
            else:
                spans.append([segment, start, stop])
        return Stitched(read, spans)


def _trains_of(model: Model, stitched: "Stitched") -> dict[int, Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the sort itself gives them
        spikes = feed_recording(model, stitched, [int(stitched.firsts[-1])]).all_spikes()
    keys = stitched.keys_of(spikes["sample_index"])
    return {unit_id: keys[spikes["unit_id"] == unit_id] for unit_id in np.unique(spikes["unit_id"]).tolist()}


class Stitched:
    """Reads some spans as one segment. Each is raised to where the last one ended."""

    def __init__(self, read: Reader, spans: list[list[int]]) -> None:
        self.read = read
        self.spans = np.array(spans, np.int64)
        self.firsts = np.cumsum([0, *(self.spans[:, 2] - self.spans[:, 1])], dtype=np.int64)
        ends = np.array([[read(own, at, at + 1)[0] for at in (start, stop - 1)] for own, start, stop in spans])
        steps = np.nan_to_num(ends[:-1, 1] - ends[1:, 0], posinf=0, neginf=0)
        self.offsets = np.cumsum([np.zeros_like(ends[0, 0]), *steps], axis=0)

    def __call__(self, _: int, start: int, stop: int) -> Array:
        parts = [np.zeros((0, self.offsets.shape[1]), np.float32)]
        for row in range(self.firsts.searchsorted(start, "right") - 1, self.firsts[:-1].searchsorted(stop)):
            segment, first, end = self.spans[row].tolist()
            shift = first - int(self.firsts[row])
            parts.append(self.read(segment, max(start + shift, first), min(stop + shift, end)) + self.offsets[row])
        return np.concatenate(parts)

    def keys_of(self, samples: Array) -> Array:
        rows = self.firsts[:-1].searchsorted(samples, "right") - 1
        return key_of(self.spans[rows, 0], self.spans[rows, 1] + samples - self.firsts[rows])
