"""The clusters of a Phy folder, and their waveforms, from the units of the sorting that was curated."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..learning.model.memory import deviations_of, on_channels
from ..learning.units import Unit
from ..readers.sortings import open_sorting

#: A cluster with this share of a unit's spikes has that unit's waveform.
WHOLE_SHARE = 0.9
#: The learner and the sorting time a spike alike within this, but for the start of their clocks.
JITTER_S = 2e-4
#: That start is found from this many of the spikes that a unit has stored.
TIMING_SPIKES = 40
#: It takes this many of them to show a part's own waveform.
MIN_STORED_SPIKES = 10


class Cluster(NamedTuple):
    samples: Array  # rising
    quality: str
    source_id: int  # the sorter's unit that gave most of its spikes
    is_whole: bool  # it has all of that unit


def is_phy(folder: Path) -> bool:
    return (folder / "spike_times.npy").is_file()


def is_curated(folder: Path) -> bool:
    """Phy writes this table when it saves."""
    return is_phy(folder) and (folder / "cluster_info.tsv").is_file()


def clusters_of(folder: Path, trains: dict[int, Array]) -> dict[int, Cluster]:
    """``trains`` are the samples of each of the sorter's units."""
    sorting = open_sorting(folder)
    samples = np.concatenate([np.zeros(0, np.int64), *trains.values()])
    order = np.argsort(samples, kind="stable")
    samples = samples[order]
    sources = np.repeat(list(trains), list(map(len, trains.values())))[order]
    clusters = {}
    for unit_id, quality in zip(sorting.unit_ids.tolist(), sorting.get_property("quality").tolist()):
        own = np.sort(sorting.get_unit_spike_train(unit_id))
        rows = samples.searchsorted(own)
        if rows[-1] == len(samples) or (samples[rows] != own).any():
            raise ValueError(f"{folder} was not exported from the sorting in {folder.parent}: it has other spikes.")
        ids, counts = np.unique(sources[rows], return_counts=True)
        source_id = int(ids[counts.argmax()])
        clusters[unit_id] = Cluster(own, quality, source_id, counts.max() >= WHOLE_SHARE * len(trains[source_id]))
    return clusters


def template_of(cluster: Cluster, source: Unit, source_samples: Array, sampling_frequency: float) -> Array | None:
    """A part of a unit differs from its template as do those of the stored spikes that lie in that part.

    Where those are too few, only the greater part has the unit's waveform. That of a lesser one is unknown.
    """
    stored_s = source.stored["time_s"]
    if cluster.is_whole:
        return source.template
    unmeasured = source.template if 2 * len(cluster.samples) > len(source_samples) else None
    if len(stored_s) < MIN_STORED_SPIKES:
        return unmeasured
    stored_s = stored_s + _clock_offset(stored_s[-TIMING_SPIKES:], source_samples / sampling_frequency)
    times_s = cluster.samples / sampling_frequency
    is_own = times_s.searchsorted(stored_s + JITTER_S) > times_s.searchsorted(stored_s - JITTER_S)
    if is_own.sum() < MIN_STORED_SPIKES:
        return unmeasured
    return source.template + on_channels(source.components, deviations_of(source)[is_own].mean(axis=0))


def _clock_offset(stored_s: Array, times_s: Array) -> float:
    """The commonest lag between the two."""
    lags_s = np.sort(np.subtract.outer(times_s, stored_s), axis=None)
    counts = lags_s.searchsorted(lags_s + JITTER_S) - np.arange(len(lags_s))
    first = int(counts.argmax())
    return float(lags_s[first + counts[first] // 2])
