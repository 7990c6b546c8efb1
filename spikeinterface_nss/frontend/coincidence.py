"""Finds far contacts that see the same spikes: not by chance, not by synchrony, and not because of an artefact."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import gammainc

from .._kernels import Array
from .layout import INDEPENDENT_UM
from .peaks import MAD_TO_SD

#: Noise levels: a spike's peak on one contact, and what counts as its sign on another.
PEAK, ECHO = 5.5, 3.5
PARTNERS = 8  # each contact is compared with so many of the nearest that are far from it
MOST_PEAKS = 300  # of each contact in one stretch
#: Samples at 12 kHz: a spike arrives within LAG, and the rest of the way to FLANK shows what chance gives.
LAG, FLANK = 12, 48
#: One source keeps its lag. Neurons that fire together do not, and coincide nearly as often these samples off.
JITTER, SHARPNESS = np.r_[-11:-4, 5:12], 4.0
LEAST_SHARE, LEAST_CHANCE, SURPRISE = 0.08, 2e-3, 1e-9  # of a contact's spikes; of a sample; a probability
CORE = np.arange(-4, 5)  # samples around a peak, over which contacts are compared at one instant
#: An event is local if the farthest contacts show less than these noise levels, and this share, of it.
ABSENT, ABSENT_SHARE = 1.5, 0.2
#: Or if it falls with distance, by this correlation and to this share, over enough contacts to rule out chance.
FALLING, FALLEN, FALLING_CONTACTS = -0.85, 0.5, 6
UNLIKE = 0.8  # or if it is clear on the farthest, but so late there that its cosine is under this
PLATEAU, PLATEAU_CONTACTS = 0.5, 12  # no source has this share of its size on so many far contacts at one instant


def coinciding(stretches: Iterable[Array], locations: Array, only_one: bool = False) -> Array:
    """(pairs, 2): contacts that share a source, from filtered ``stretches`` (channels, samples) in noise levels.

    If there is ``only_one`` stretch, contacts with too few coincidences are passed over, which is quicker.
    """
    distances = np.linalg.norm(locations[:, None] - locations, axis=2)
    far = [order[row[order] > INDEPENDENT_UM] for row, order in zip(distances, np.argsort(distances, kind="stable"))]
    counts, totals = np.zeros((len(far), PARTNERS, 2, 2 * FLANK + 1)), np.zeros(len(far))
    for signal in stretches:
        for channel in np.flatnonzero([len(others) for others in far]):
            peaks, partners = _peaks(signal[channel]), far[channel][:PARTNERS]
            if only_one and _is_hopeless(signal, peaks, partners, distances, far):
                continue
            peaks = peaks[_are_local(signal, peaks, distances, far)]
            around = signal[partners[:, None, None], peaks[:, None] + np.arange(-FLANK, FLANK + 1)]
            around /= np.maximum(np.median(np.abs(around), axis=2, keepdims=True) / MAD_TO_SD, 1)  # bursts of noise
            counts[channel, : len(partners)] += np.stack([around > ECHO, around < -ECHO], axis=1).sum(axis=2)
            totals[channel] += len(peaks)
    pairs = np.argwhere(_stand_out(counts, totals[:, None, None, None]))
    return np.array([(channel, far[channel][rank]) for channel, rank in pairs], np.int64).reshape(-1, 2)


def _is_hopeless(signal: Array, peaks: Array, partners: Array, distances: Array, far: list[Array]) -> bool:
    """Whether the most coincidences that these peaks can have are no surprise, given how many are local at least."""
    near = signal[partners[:, None, None], peaks[:, None] + np.arange(-LAG, LAG + 1)]
    most, local, tried = max((near > ECHO).sum(axis=1).max(), (near < -ECHO).sum(axis=1).max()), 0, 0
    while most and gammainc(most, LEAST_CHANCE * max(local, most)) < SURPRISE:
        if tried >= len(peaks):
            return False
        local, tried = local + _are_local(signal, peaks[tried : 3 * tried + 8], distances, far).sum(), 3 * tried + 8
    return True


def _peaks(trace: Array) -> Array:
    sizes = np.abs(trace)
    peaks = np.flatnonzero((sizes > PEAK) & (sizes == maximum_filter1d(sizes, 2 * LAG + 1)))
    return peaks[(peaks >= FLANK) & (peaks < len(trace) - FLANK)][:MOST_PEAKS]


def _are_local(signal: Array, peaks: Array, distances: Array, far: list[Array]) -> Array:
    """An artefact reaches all contacts at one instant, whatever their distance from the one that it is largest on."""
    events, local = signal[:, peaks[:, None] + CORE].transpose(1, 0, 2), np.zeros(len(peaks), np.bool_)
    heights = np.abs(events).max(axis=2)
    leaders = heights.argmax(axis=1)
    for leader in np.unique(leaders):
        rows, others = np.flatnonzero(leaders == leader), far[leader]
        if not len(others):
            continue
        shapes = events[rows, leader]
        gains = np.abs(np.einsum("ect,et->ec", events[rows][:, others], shapes)) / np.square(shapes).sum(1)[:, None]
        edge = slice(2 * len(others) // 3, None)
        farthest, sizes = np.median(gains[:, edge], axis=1), np.linalg.norm(events[rows][:, others[edge]], axis=2)
        unlike = gains[:, edge] * np.linalg.norm(shapes, axis=1)[:, None] < UNLIKE * sizes
        local[rows] = farthest < np.minimum(ABSENT / heights[rows, leader], ABSENT_SHARE)
        local[rows] |= (unlike & (heights[rows][:, others[edge]] > PEAK)).mean(axis=1) > 0.5
        if len(others) >= FALLING_CONTACTS:
            away, change = distances[leader, others] - distances[leader, others].mean(), gains - gains.mean(1)[:, None]
            falls = change @ away < FALLING * np.linalg.norm(change, axis=1) * np.linalg.norm(away)
            local[rows] |= falls & (farthest < FALLEN * gains[:, :2].max(axis=1))
        local[rows] &= np.count_nonzero(gains > PLATEAU, axis=1) < PLATEAU_CONTACTS
    return local


def _stand_out(counts: Array, totals: Array) -> Array:
    """(channels, PARTNERS), from ``counts`` (channels, PARTNERS, sign, lag) among so many spikes."""
    lags = np.arange(FLANK - LAG, FLANK + LAG + 1)
    flanks = np.concatenate([counts[..., : FLANK - 2 * LAG], counts[..., FLANK + 2 * LAG :]], axis=3)
    chance, found = np.maximum(flanks.mean(axis=3, keepdims=True), LEAST_CHANCE * totals), counts[..., lags]
    chance = np.maximum(chance, counts[..., lags[:, None] + JITTER].mean(axis=4))
    stands = found > np.maximum(SHARPNESS * chance, LEAST_SHARE * totals)
    stands[stands] = gammainc(found[stands], chance[stands]) < SURPRISE  # Poisson's upper tail
    return stands.any(axis=(2, 3))
