"""What a sorter folder holds beside the model, and its file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._kernels import Array
from ..curation.verdict import Verdict
from .container import FileError, PathLike, find_file, read_archive, write_archive
from .names import VERDICTS

FORMAT = "nss-result"
VERSION = 2
FILE_NAME = "result.npz"
#: A live run appends its spikes to this file.
JOURNAL_NAME = "spikes.bin"
#: They are little-endian records, after this header.
JOURNAL_HEADER = b"nss-spikes v0001"
#: ``amplitude`` is in noise levels; ``network_spikes`` counts what the network fired to name the spike.
SPIKE = np.dtype([("sample_index", "i8"), ("unit_id", "i8"), ("amplitude", "f4"), ("network_spikes", "i4")])
_SEGMENT = [("segment_index", "i8")]
RECORD = np.dtype(_SEGMENT + SPIKE.descr).newbyteorder("<")
EVENT = np.dtype([*_SEGMENT, ("sample_index", "i8"), ("kind", "U10"), ("unit_id", "i8"), ("other_id", "i8")])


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

    def save(self, path: PathLike) -> None:
        write_archive(path, FORMAT, VERSION, vars(self))

    @classmethod
    def load(cls, path: PathLike, last: int | None = None) -> "Result":
        """Read a result file, or the one in a sorter folder.

        That of a live run is completed from its journal: from all its spikes, or from so many ``last`` ones.
        """
        path = find_file(path, FILE_NAME)
        result = cls(**_completed(read_archive(path, FORMAT, VERSION)[1]))
        journal = path.with_name(JOURNAL_NAME)
        if journal.exists():
            result._take(journal, last)
        return result

    def _take(self, journal: Path, last: int | None) -> None:
        with open(journal, "rb") as file:
            header = file.read(len(JOURNAL_HEADER))
            if header != JOURNAL_HEADER:
                raise FileError(f"Cannot load {journal}: it starts with {header!r}, and not {JOURNAL_HEADER!r}.")
            count = (journal.stat().st_size - len(header)) // RECORD.itemsize
            skipped = 0 if last is None else max(count - last, 0)
            spikes = np.fromfile(file, RECORD, count - skipped, offset=skipped * RECORD.itemsize)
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
