"""Takes the spikes out of the signal around stimuli. Otherwise the mean of those that are evoked would be artefact."""

import numpy as np

from .._kernels import Array
from ..frontend.excerpts import Reader
from .artefact import key_of
from .pilot import MIN_SPONTANEOUS_SPIKES, Pilot
from .windows import Strip, read_padded

#: A spike's waveform begins this long before its time.
BEFORE_S = 1e-3
#: It ends this long after.
AFTER_S = 2.5e-3
#: It is the mean of up to this many spontaneous spikes.
MAX_SPIKES = 100
#: A unit's spikes are left in, if it has fewer than this share as many near stimuli as there are stimuli.
MIN_SHARE = 0.04
#: Spikes within this of one lag after an edge are as punctual as a machine.
PUNCTUAL_S = 0.07e-3
#: They are suspect if they are this share of the unit's within ``NEAR_S`` of that lag.
PUNCTUAL_SHARE = 0.7
#: Two labels within this are of one spike.
NEAR_S = 0.5e-3
#: Suspect spikes are the artefact's own, unless their mean differs from the spontaneous one by under this share.
MAX_DIFFERENCE = 0.25


class Peeler:
    """``read`` gives the signal less the stiff artefact, which no wrong spike has yet been peeled for."""

    def __init__(self, strip: Strip, levels: Array, pilot: Pilot, read: Reader) -> None:
        self.strip = strip
        self.levels = levels
        self.pilot = pilot
        self.read = read
        self.changes = strip.changes.copy()
        self.order = np.argsort(strip.keys, kind="stable")
        self.before, self.after, self.near = (round(own_s * pilot.sizes.rate) for own_s in (BEFORE_S, AFTER_S, NEAR_S))
        self.first_trains = pilot.sort(read)
        self.usual: dict[int, Array | None] = {}

    def peel(self, trains: dict[int, Array]) -> None:
        """The strip gets its changes less these spikes, and less those that only the first sort found."""
        self.strip.changes = self.changes.copy()
        taken = np.sort(np.concatenate([np.zeros(0, np.int64), *trains.values()]))
        for unit_id, first in self.first_trains.items():
            is_new = taken.searchsorted(first + self.near) == taken.searchsorted(first - self.near)
            rows = self._rows_of(np.union1d(trains.get(unit_id, first[:0]), first[is_new]))
            if len(rows) >= max(MIN_SHARE * np.count_nonzero(self.strip.kinds == 0), 2):
                self._peel_unit(rows, self._usual(unit_id))
        self.strip.peeled = self.changes - self.strip.changes

    def _rows_of(self, keys: Array) -> Array:
        """Of those that lie in the strip."""
        ordered = self.strip.keys[self.order]
        places = np.minimum(ordered.searchsorted(keys), len(ordered) - 1)
        return self.order[places[ordered[places] == keys]]

    def _usual(self, unit_id: int) -> Array | None:
        """Its spontaneous waveform, if it has one."""
        if unit_id not in self.usual:
            train = self.first_trains[unit_id]
            train = train[self.pilot.are_spontaneous(train)]
            self.usual[unit_id] = self._mean_of(train) if len(train) >= MIN_SPONTANEOUS_SPIKES else None
        return self.usual[unit_id]

    def _mean_of(self, keys: Array) -> Array:
        signals = []
        for key in keys[:: -(-len(keys) // MAX_SPIKES)].tolist():
            segment, sample = divmod(key, int(key_of(1, 0)))
            span = sample - self.before - 1, sample + self.after
            signals.append(read_padded(self.read, self.pilot.num_samples, segment, *span))
        return np.nan_to_num(np.diff(signals, axis=1), posinf=0, neginf=0).mean(axis=0) / self.levels

    def _peel_unit(self, rows: Array, usual: Array | None) -> None:
        strip = self.strip
        is_kept = np.ones(len(rows), bool)
        for is_suspect in _punctual(rows, strip, self.pilot.sizes.rate):
            if usual is None or not _are_alike(self._mean_of(strip.keys[rows[is_suspect]]), usual):
                is_kept &= ~is_suspect
        rows = rows[is_kept]
        if not len(rows):
            return
        waveform = self._mean_of(strip.keys[rows]) if usual is None else usual
        taps = np.arange(-self.before, self.after)
        for row in rows.tolist():
            near = (row + taps).clip(0, len(strip.keys) - 1)
            is_own = (strip.keys[near] - strip.keys[row] == taps) & strip.is_known[near]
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
