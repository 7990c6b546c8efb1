"""What a sorter folder holds beside the model, and its file."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Array
from ..curation.verdict import Verdict
from . import journal
from .container import FileError, PathLike, find_file, read_archive, write_archive
from .names import VERDICTS

FORMAT = "nss-result"
VERSION = 3
FILE_NAME = "result.npz"
_SEGMENT = [("segment_index", "i8")]
EVENT = np.dtype([*_SEGMENT, ("sample_index", "i8"), ("kind", "U10"), ("unit_id", "i8"), ("other_id", "i8")])
RESPONSE = np.dtype(
    [(f"stimulus_{name}", "f8") for name in ("latency_ms", "jitter_ms", "reliability", "waveform_correlation")]
)


def unit_dtype(label: Any) -> np.dtype:
    """``label`` is the type of the groups' names."""
    first = [("unit_id", "i8"), ("group", label), ("peak_channel", "i8"), ("snr", "f8"), ("isolation", "f8")]
    return np.dtype(first + [(name, field.dtype) for name, field in VERDICTS.items()])


def motion_dtype(label: Any) -> np.dtype:
    return np.dtype(
        [
            *_SEGMENT,
            ("group", label),
            ("sample_index", "i8"),
            ("axis", "i8"),
            ("position_um", "f8"),
            ("displacement_um", "f8"),
        ]
    )


def _unjudged(count: int, label: Any) -> Array:
    units = np.zeros(count, unit_dtype(label))
    units[list(VERDICTS)] = Verdict()
    units["snr"] = np.nan
    units["isolation"] = np.nan
    return units


def _completed(content: dict[str, Any]) -> dict[str, Any]:
    """With defaults for what an earlier file lacks."""
    old = content["units"]
    label = content["units"]["group"].dtype
    units = _unjudged(len(old), label)
    units[list(old.dtype.names)] = old
    return {"motion": np.zeros(0, motion_dtype(label))} | content | {"units": units}


def gap_dtype(units: Array) -> np.dtype:
    return np.dtype([*_SEGMENT, ("group", units["group"].dtype), ("start", "i8"), ("stop", "i8")])


class Origin(NamedTuple):
    """Where the signal came from."""

    path: str  # of the recording's first file; empty for a live run
    time_s: float  # Unix time: when that file was last changed, or when the live run began


class SpikeFile(NamedTuple):
    """One group's spikes in a file of cut waveforms, in the file's order."""

    path: str
    group: int | str
    checksum: int  # of their times
    unit_ids: Array  # -1 is no unit
    clusters: Array | None  # the labels that the file had; 0 is none


class Stimulation(NamedTuple):
    stimuli: Array  # (stimuli, 3): segment, start and stop
    responses: Array  # (units,): RESPONSE
    channels: Array  # (units, 4): those of the model on which its waveforms lie; -1 for none
    waveforms: Array  # (units, 2, 4, samples): the mean of its evoked spikes, and of its spontaneous ones


@dataclass
class Result:
    """Structured arrays. Every sample index counts from the start of its segment."""

    sampling_frequency: float
    num_samples: list[int]  # of each segment
    spikes: Array  # segment_index, sample_index, unit_id, amplitude, network_spikes; in order of time
    units: Array  # unit_id, group, peak_channel, snr, isolation and a verdict; those that have spikes
    events: Array  # segment_index, sample_index, kind, unit_id, other_id
    gaps: Array  # segment_index, group, start, stop: the stretches that were left out
    warnings: list[str]
    first_samples: list[int]  # of each segment; not 0 where a live run joined an acquisition under way
    motion: Array  # segment_index, group, sample_index, axis, position_um, displacement_um
    start_times_s: list[float] = field(default_factory=list)  # on the rig's clock, of sample 0 of each segment
    channels: list[int] | None = None  # the recording's index of each of the model's channels, unless it has them all
    large_events: int = 0  # in a sample of the recording
    unexplained_share: float | None = None  # of those, that no unit's spike explains; None if there were none to count
    channel_ids: list[int] | list[str] | None = None  # of the channels that ``peak_channel`` counts
    origin: Origin | None = None
    spike_files: list[SpikeFile] = field(default_factory=list)  # if those were sorted
    adopted_ids: list[int] = field(default_factory=list)  # of the units that were such files' clusters
    stimulation: Stimulation | None = None
    seal: journal.Seal | None = None  # of a live run's journal

    def save(self, path: PathLike) -> None:
        write_archive(path, FORMAT, VERSION, vars(self))

    @classmethod
    def load(cls, path: PathLike, last: int | None = None) -> "Result":
        """Read a result file, or the one in a sorter folder.

        That of a live run is completed from its journal: from all its spikes, or from so many ``last`` ones.
        """
        path = find_file(path, FILE_NAME)
        result = cls(
            **_completed(read_archive(path, FORMAT, VERSION, [journal.Seal, Origin, SpikeFile, Stimulation])[1])
        )
        journal_path = path.with_name(journal.FILE_NAME)
        if journal_path.exists():
            records = journal.read_records(journal_path, last)
            result._take(records if last is not None else result._undamaged(records, journal_path))
        elif result.seal or (len(result.units) and not len(result.spikes)):
            raise FileError(f"Cannot load {path}: it is of a live run, and its spikes, {journal_path}, are missing.")
        return result

    def _undamaged(self, records: Array, path: Path) -> Array:
        """Each damaged stretch becomes a gap, from the last sound spike before it to the first one after it."""
        is_damaged = journal.find_damage(records, self.seal or journal.NO_SEAL)
        if not is_damaged.any():
            return records
        places = records[["segment_index", "sample_index"]]
        gaps = []
        for start, stop in np.flatnonzero(np.diff(is_damaged, prepend=False, append=False)).reshape(-1, 2).tolist():
            before = places[start - 1].tolist() if start else (0, -1)
            after = places[stop].tolist() if stop < len(records) else (len(self.num_samples), 0)
            for segment, (first, end) in enumerate(zip(self.first_samples, self.num_samples)):
                first = max(first, before[1] + 1) if segment == before[0] else first
                end = after[1] if segment == after[0] else end
                if before[0] <= segment <= after[0] and first < end:
                    gaps += [(segment, group, first, end) for group in np.unique(self.units["group"])]
        self.gaps = np.concatenate([self.gaps, np.array(gaps, self.gaps.dtype)])
        message = (
            f"{path} is damaged or cut short. {is_damaged.sum()} of its spikes are lost, and are a gap in the result."
        )
        self.warnings.append(message)
        warnings.warn(message, stacklevel=3)
        return records[~is_damaged[: len(records)]]

    def _take(self, spikes: Array) -> None:
        self.spikes = spikes
        ids = np.unique(spikes["unit_id"])
        units = _unjudged(len(ids), self.units["group"].dtype)
        known = self.units[np.isin(self.units["unit_id"], ids)]
        units["unit_id"] = ids  # nothing more is known of units that were born just before a kill
        units[np.searchsorted(ids, known["unit_id"])] = known
        self.units = units
        for segment in np.unique(spikes["segment_index"]).tolist():
            samples = spikes["sample_index"][spikes["segment_index"] == segment]
            missing = segment + 1 - len(self.num_samples)
            self.first_samples += [int(samples[0])] * missing
            self.num_samples += [0] * missing
            self.num_samples[segment] = max(self.num_samples[segment], int(samples[-1]) + 1)
