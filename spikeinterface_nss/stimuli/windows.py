"""The signal around the edges of stimuli, laid end to end."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

from .._kernels import Array
from ..frontend.excerpts import Reader
from ..frontend.peaks import MAD_TO_SD
from .artefact import STIMULUS_EDGE, Sizes, key_of

#: Stimuli that are all as long, and no longer than this, are taken for one edge.
BRIEF_S = 3e-3
#: A train of stimuli is cut into windows of this many edges.
MAX_WINDOW_EDGES = 50
#: A channel's extreme value is its rail if it is held in this many windows.
MIN_RAIL_WINDOWS = 3
#: A probe is sorted on while no more than this share of its channels are at a rail.
MAX_RAILED_SHARE = 0.1


class Window(NamedTuple):
    segment: int
    start: int  # it may reach beyond its segment
    stop: int
    edges: Array  # STIMULUS_EDGE


@dataclass
class Strip:
    """Some windows. The fit changes ``rows`` and ``weights``."""

    windows: list[Window]
    changes: Array  # (rows, channels), in noise levels; 0 where they are not known
    peeled: Array  # likewise, or 0: the spikes that have been taken out of those
    is_known: Array  # (rows,)
    is_saturated: Array  # (rows,)
    keys: Array  # (rows,): as from ``key_of``
    given_rows: Array  # (edges,): where each edge's waveform begins, by the given times
    kinds: Array  # (edges,)
    rows: Array
    weights: Array  # (edges, components)


class Amplifier(NamedTuple):
    levels: Array  # (channels,): the noise of the signal's changes
    rails: Array  # (2, channels): NaN for one that has not been reached


def windows_of(stimuli: Array, num_samples: list[int], sizes: Sizes) -> list[Window]:
    """For rows of a segment, a start and a stop. One at a segment's very end is no edge."""
    lengths = stimuli[:, 2] - stimuli[:, 1]
    is_brief = np.ptp(lengths) <= 1 and lengths.max() <= BRIEF_S * sizes.rate
    rows = [(own[0], own[1 + kind], kind) for own in stimuli.tolist() for kind in range(1 if is_brief else 2)]
    edges = np.unique(np.array([row for row in rows if 0 < row[1] < num_samples[row[0]]], STIMULUS_EDGE))
    before = sizes.before + sizes.max_lag + 1
    after = sizes.length - sizes.before + sizes.max_lag
    breaks = 1 + np.flatnonzero(np.diff(key_of(edges["segment"], edges["sample"])) > before + after)
    trains = [train for train in np.split(edges, breaks) if len(train)]
    parts = [part for train in trains for part in np.array_split(train, -(-len(train) // MAX_WINDOW_EDGES))]
    return [
        Window(int(own["segment"][0]), int(own["sample"][0]) - before, int(own["sample"][-1]) + after, own)
        for own in parts
    ]


def read_padded(read: Reader, num_samples: list[int], segment: int, start: int, stop: int) -> Array:
    """As float32, with NaN beyond the segment."""
    first, end = max(start, 0), min(stop, num_samples[segment])
    samples = np.asarray(read(segment, first, end), np.float32)
    return np.pad(samples, ((first - start, stop - end), (0, 0)), constant_values=np.nan)


def amplifier_of(signals: list[Array]) -> Amplifier:
    """From the signals of some windows."""
    changes = np.abs(np.concatenate([np.diff(signal, axis=0) for signal in signals[:: len(signals) // 50 + 1]]))
    changes = np.ma.masked_invalid(changes)
    levels = np.ma.median(changes, axis=0).filled(0) / MAD_TO_SD
    levels = np.where(levels > 0, levels, changes.mean(axis=0).filled(0))  # coarse integers seldom change
    rails = []
    for extreme in np.fmin, np.fmax:
        values = extreme.reduce([extreme.reduce(signal, axis=0) for signal in signals], axis=0)
        are_held = [((signal[1:] == values) & (signal[:-1] == values)).any(axis=0) for signal in signals]
        distances = np.abs(values - np.ma.median(np.ma.masked_invalid([own[0] for own in signals]), axis=0).filled(0))
        is_rail = (np.sum(are_held, axis=0) >= min(MIN_RAIL_WINDOWS, len(signals))) & (distances > 20 * levels)
        rails.append(np.where(is_rail, values, np.nan))
    return Amplifier(np.where(levels > 0, levels, 1.0).astype(np.float32), np.array(rails))


def strip_of(windows: list[Window], signals: list[Array], amplifier: Amplifier, sizes: Sizes) -> Strip:
    """A channel that is not a number throughout a window counts as flat there."""
    signals = [np.where(np.isnan(signal).all(axis=0), np.float32(0), signal) for signal in signals]
    low, high = amplifier.rails
    railed_shares = np.concatenate([((signal <= low) | (signal >= high)).mean(axis=1) for signal in signals])
    is_saturated = binary_dilation(railed_shares > MAX_RAILED_SHARE)
    changes = np.concatenate([np.diff(signal, axis=0, prepend=np.float32(np.nan)) for signal in signals])
    is_known = np.isfinite(changes).all(axis=1) & ~is_saturated
    changes[~is_known] = 0
    changes /= amplifier.levels
    keys = np.concatenate([key_of(own.segment, np.arange(own.start, own.stop, dtype=np.int64)) for own in windows])
    firsts = np.cumsum([0, *map(len, signals)], dtype=np.int64)
    rows = (
        np.concatenate([own.edges["sample"] - own.start + first for own, first in zip(windows, firsts)]) - sizes.before
    )
    kinds = np.concatenate([own.edges["kind"] for own in windows])
    return Strip(
        windows=windows,
        changes=changes,
        peeled=np.zeros((), np.float32),
        is_known=is_known,
        is_saturated=is_saturated,
        keys=keys,
        given_rows=rows,
        kinds=kinds,
        rows=rows.copy(),
        weights=np.ones((len(rows), 1), np.float32),
    )
