"""Finds far contacts that see the same spikes: not by chance, not by synchrony, and not because of an artefact."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import gammainc

from .._kernels import Array
from .layout import INDEPENDENT_UM
from .peaks import MAD_TO_SD

#: A spike's peak on one contact has this many noise levels.
PEAK = 5.5
#: This many count as its sign on another.
ECHO = 3.5
#: Each contact is compared with so many of the nearest that are far from it, and with one that it may leak into.
PARTNERS = 8
MAX_PEAKS = 300  # of each contact in one stretch
#: It arrives there within this many working samples.
LAG = 12
#: The lags from there up to this one show what chance gives.
FLANK = 48
#: One source keeps its lag. Neurons that fire together do not, and coincide nearly as often this many samples off.
JITTER = np.r_[-11:-4, 5:12]
#: So the best lag must have this many times the coincidences of those.
SHARPNESS = 4.0
#: It must have this share of a contact's spikes.
MIN_SHARE = 0.08
#: The chance of a coincidence at one sample is taken as at least this.
MIN_CHANCE = 2e-3
#: So many coincidences must be less likely than this.
SURPRISE = 1e-9
CORE = np.arange(-4, 5)  # samples around a peak, over which contacts are compared at one instant
#: An event is local if the farthest contacts show less than this many noise levels of it.
ABSENT = 1.5
#: They must also show less than this share of it.
ABSENT_SHARE = 0.2
#: It is also local if its size has a lower correlation than this with distance.
FALLING = -0.85
#: It must then fall to this share.
FALLEN = 0.5
#: It takes this many contacts to rule out chance.
FALLING_CONTACTS = 6
UNLIKE = 0.8  # or if it is clear on the farthest, but so late there that its cosine is under this
#: No source keeps this share of its size on many far contacts at one instant.
PLATEAU = 0.5
#: That is, on this many.
PLATEAU_CONTACTS = 12


def coinciding(stretches: Iterable[Array], locations: Array, only_one: bool = False) -> Array:
    """(pairs, 2): contacts that share a source, from filtered ``stretches`` (channels, samples) in noise levels.

    If there is ``only_one`` stretch, contacts with too few coincidences are passed over, which is quicker.
    """
    distances = np.linalg.norm(locations[:, None] - locations, axis=2)
    far = [order[row[order] > INDEPENDENT_UM] for row, order in zip(distances, np.argsort(distances, kind="stable"))]
    counts: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros((2, 2 * FLANK + 1)))
    totals = np.zeros(len(far))
    for signal in stretches:
        for channel in np.flatnonzero([len(others) for others in far]):
            peaks = _peaks(signal[channel])
            partners = _partners(signal, peaks, far[channel])
            if only_one and _is_hopeless(signal, peaks, partners, distances, far):
                continue
            peaks = peaks[_are_local(signal, peaks, distances, far)]
            around = signal[partners[:, None, None], peaks[:, None] + np.arange(-FLANK, FLANK + 1)]
            around /= np.maximum(np.median(np.abs(around), axis=2, keepdims=True) / MAD_TO_SD, 1)  # bursts of noise
            echoes = np.stack([around > ECHO, around < -ECHO], axis=1).sum(axis=2)
            for partner, count in zip(partners, echoes):
                counts[int(channel), int(partner)] += count
            totals[channel] += len(peaks)
    pairs = np.array(list(counts), np.int64).reshape(-1, 2)
    if not len(pairs):
        return pairs
    return pairs[_stand_out(np.array(list(counts.values())), totals[pairs[:, 0], None, None])]


def _partners(signal: Array, peaks: Array, far: Array) -> Array:
    """A source reaches the nearest contacts. A leak in the wiring reaches any one, at the same sample."""
    nearest = far[:PARTNERS]
    others = far[PARTNERS:]
    echoes = np.count_nonzero(np.abs(signal[others[:, None], peaks]) > ECHO, axis=1)
    return np.append(nearest, others[echoes.argmax()]) if echoes.any() else nearest


def _is_hopeless(signal: Array, peaks: Array, partners: Array, distances: Array, far: list[Array]) -> bool:
    """Whether the most coincidences that these peaks can have are no surprise, given how many are local at least."""
    near = signal[partners[:, None, None], peaks[:, None] + np.arange(-LAG, LAG + 1)]
    most = max((near > ECHO).sum(axis=1).max(), (near < -ECHO).sum(axis=1).max())
    local = 0
    tried = 0
    while most and gammainc(most, MIN_CHANCE * max(local, most)) < SURPRISE:
        if tried >= len(peaks):
            return False
        local = local + _are_local(signal, peaks[tried : 3 * tried + 8], distances, far).sum()
        tried = 3 * tried + 8
    return True


def _peaks(trace: Array) -> Array:
    sizes = np.abs(trace)
    peaks = np.flatnonzero((sizes > PEAK) & (sizes == maximum_filter1d(sizes, 2 * LAG + 1)))
    return peaks[(peaks >= FLANK) & (peaks < len(trace) - FLANK)][:MAX_PEAKS]


def _are_local(signal: Array, peaks: Array, distances: Array, far: list[Array]) -> Array:
    """An artefact reaches all contacts at one instant, whatever their distance from the one that it is largest on."""
    events = signal[:, peaks[:, None] + CORE].transpose(1, 0, 2)
    local = np.zeros(len(peaks), np.bool_)
    heights = np.abs(events).max(axis=2)
    peak_contacts = heights.argmax(axis=1)
    for peak_contact in np.unique(peak_contacts):
        rows = np.flatnonzero(peak_contacts == peak_contact)
        others = far[peak_contact]
        if not len(others):
            continue
        shapes = events[rows, peak_contact]
        gains = np.abs(np.einsum("ect,et->ec", events[rows][:, others], shapes)) / np.square(shapes).sum(1)[:, None]
        edge = slice(2 * len(others) // 3, None)
        farthest = np.median(gains[:, edge], axis=1)
        sizes = np.linalg.norm(events[rows][:, others[edge]], axis=2)
        unlike = gains[:, edge] * np.linalg.norm(shapes, axis=1)[:, None] < UNLIKE * sizes
        local[rows] = farthest < np.minimum(ABSENT / heights[rows, peak_contact], ABSENT_SHARE)
        local[rows] |= (unlike & (heights[rows][:, others[edge]] > PEAK)).mean(axis=1) > 0.5
        if len(others) >= FALLING_CONTACTS:
            away = distances[peak_contact, others] - distances[peak_contact, others].mean()
            change = gains - gains.mean(1)[:, None]
            falls = change @ away < FALLING * np.linalg.norm(change, axis=1) * np.linalg.norm(away)
            local[rows] |= falls & (farthest < FALLEN * gains[:, :2].max(axis=1))
        local[rows] &= np.count_nonzero(gains > PLATEAU, axis=1) < PLATEAU_CONTACTS
    return local


def _stand_out(counts: Array, totals: Array) -> Array:
    """For each pair, from ``counts`` (pairs, sign, lag) among so many spikes."""
    lags = np.arange(FLANK - LAG, FLANK + LAG + 1)
    flanks = np.concatenate([counts[..., : FLANK - 2 * LAG], counts[..., FLANK + 2 * LAG :]], axis=2)
    chance = np.maximum(flanks.mean(axis=2, keepdims=True), MIN_CHANCE * totals)
    found = counts[..., lags]
    chance = np.maximum(chance, counts[..., lags[:, None] + JITTER].mean(axis=3))
    stands = found > np.maximum(SHARPNESS * chance, MIN_SHARE * totals)
    stands[stands] = gammainc(found[stands], chance[stands]) < SURPRISE  # Poisson's upper tail
    return stands.any(axis=(1, 2))
