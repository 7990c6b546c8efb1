"""Takes the spikes out of the signal around stimuli. Otherwise the mean of those that are evoked would be artefact."""

import warnings
from collections.abc import Callable

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..engine.offline.run import feed_recording
from ..frontend.excerpts import Reader
from .artefact import Sizes, key_of
from .windows import Strip, read_padded

#: The spikes are found by a first sort of about this much signal around the stimuli.
PILOT_S = 100.0
#: A spike's waveform begins this long before its time.
BEFORE_S = 1e-3
#: It ends this long after.
AFTER_S = 2.5e-3
#: It is the mean of up to this many spontaneous spikes.
MAX_SPIKES = 100
#: A unit with fewer than this has the mean of its evoked ones.
MIN_SPIKES = 8
#: A unit's spikes are left in, if it has fewer than this share as many near stimuli as there are stimuli.
MIN_SHARE = 0.04
#: Spikes within this of one lag after an edge are as punctual as a machine.
PUNCTUAL_S = 0.07e-3
#: They are suspect if they are this share of the unit's within ``NEAR_S`` of that lag.
PUNCTUAL_SHARE = 0.7
NEAR_S = 0.5e-3
#: Suspect spikes are the artefact's own, unless their mean differs from the spontaneous one by under this share.
MAX_DIFFERENCE = 0.25


def find_spikes(read: Reader, num_samples: list[int], strip: Strip, new_model: Callable[[], Model]) -> list[Array]:
    """The keys of each unit's spikes, in a sort of stretches around the strip's windows."""
    model = new_model()
    context = round(PILOT_S * model.sampling_frequency / len(strip.windows) / 2)
    spans: list[list[int]] = []
    for segment, start, stop, _ in strip.windows:
        start, stop = max(start - context, 0), min(stop + context, num_samples[segment])
        if spans and spans[-1][0] == segment and start <= spans[-1][2]:
            spans[-1][2] = stop
        else:
            spans.append([segment, start, stop])
    stitched = Stitched(read, spans)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the sort itself gives them
        spikes = feed_recording(model, stitched, [int(stitched.firsts[-1])]).all_spikes()
    keys = stitched.keys_of(spikes["sample_index"])
    return [keys[spikes["unit_id"] == unit_id] for unit_id in np.unique(spikes["unit_id"])]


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


def peel(
    strip: Strip,
    trains: list[Array],
    edge_keys: Array,
    read: Reader,
    num_samples: list[int],
    levels: Array,
    sizes: Sizes,
) -> None:
    """Subtract these ``trains`` from the strip's changes. ``edge_keys`` are those of all edges, in order."""
    before, after = (round(own_s * sizes.rate) for own_s in (BEFORE_S, AFTER_S))

    def mean_of(keys: Array) -> Array:
        chosen = keys[:: -(-len(keys) // MAX_SPIKES)].tolist()
        places = (divmod(key, int(key_of(1, 0))) for key in chosen)
        signals = [read_padded(read, num_samples, segment, at - before - 1, at + after) for segment, at in places]
        return np.nan_to_num(np.diff(signals, axis=1), posinf=0, neginf=0).mean(axis=0) / levels

    order = np.argsort(strip.keys, kind="stable")
    for train in trains:
        rows = order[np.minimum(strip.keys[order].searchsorted(train), len(order) - 1)]
        is_inside = strip.keys[rows] == train
        if is_inside.sum() < max(MIN_SHARE * np.count_nonzero(strip.kinds == 0), 2):
            continue
        is_spontaneous = edge_keys.searchsorted(train + 2 * before) == edge_keys.searchsorted(train - sizes.length)
        usual = mean_of(train[is_spontaneous]) if is_spontaneous.sum() >= MIN_SPIKES else None
        rows = rows[is_inside]
        for is_suspect in _punctual(rows, strip, sizes.rate):
            if usual is None or not _are_alike(mean_of(strip.keys[rows[is_suspect]]), usual):
                rows = np.where(is_suspect, -1, rows)
        rows = rows[rows >= 0]
        if not len(rows):
            continue
        waveform = mean_of(strip.keys[rows]) if usual is None else usual
        for row in rows.tolist():
            near = np.arange(row - before, row + after).clip(0, len(strip.keys) - 1)
            is_own = (strip.keys[near] - strip.keys[row] == np.arange(-before, after)) & strip.is_known[near]
            strip.changes[near[is_own]] -= waveform[is_own]


def _punctual(rows: Array, strip: Strip, rate: float) -> list[Array]:
    """Which of the spikes at these ``rows`` keep to each lag that is suspect."""
    found = []
    reach = max(PUNCTUAL_S * rate, 1)
    for kind in np.unique(strip.kinds):
        firsts = np.sort(strip.rows[strip.kinds == kind])
        lags = rows - firsts[(firsts.searchsorted(rows, "right") - 1).clip(0)]
        ordered = np.sort(lags)
        counts, around = (
            ordered.searchsorted(lags + own, "right") - ordered.searchsorted(lags - own)
            for own in (reach, NEAR_S * rate)
        )
        counts[(counts < PUNCTUAL_SHARE * around) | (counts < max(MIN_SHARE * len(firsts), 3))] = 0
        while counts.any():
            is_near = np.abs(lags - lags[counts.argmax()]) <= NEAR_S * rate
            found.append(is_near)
            counts[is_near] = 0
    return found


def _are_alike(evoked: Array, usual: Array) -> bool:
    """On the channels where the unit is largest, and after some smoothing, since changes are mostly noise."""
    channels = np.argsort(-np.square(usual).sum(axis=0))[:4]
    evoked, usual = (np.cumsum(own[:, channels], axis=0) for own in (evoked, usual))
    evoked, usual = (own[4:] - own[:-4] for own in (evoked, usual))
    return bool(np.square(evoked - usual).sum() < MAX_DIFFERENCE * np.square(usual).sum())
