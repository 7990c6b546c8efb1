"""What is read of a spike file, in the same terms for every maker."""

import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._kernels import Array


@dataclass
class Electrode:
    """One tetrode, stereotrode or wire in one file. Its spikes are in the file's order."""

    path: Path
    trial: str  # files that were recorded together have the same
    label: int | str  # the same in each trial
    names: list[str]  # of its wires
    rate: float | None  # of the waveforms' samples; None if the file does not say
    times_s: Array  # on the rig's clock
    waveforms: Array  # (spikes, samples, wires)
    gains_uv: Array | None = None  # (wires,)
    clusters: Array | None = None  # the lab's own label of each spike; 0 is none
    cluster_offsets: Array | None = None  # (spikes, any): the bytes of the file at which that label stands
    duration_s: float = 0.0  # if the file says

    def checksum(self) -> int:
        """It stays the same when the labels are changed."""
        return zlib.crc32(self.times_s.astype("<f8").tobytes())


def bytes_of(path: Path) -> Array:
    return np.memmap(path, np.uint8, "r") if path.stat().st_size else np.zeros(0, np.uint8)


def whole_records(path: Path, data: Array, record: np.dtype, declared: int = 0) -> Array:
    """Those in ``data``; but no more than a header has ``declared``, if it has."""
    count, rest = divmod(len(data), record.itemsize)
    if count < declared or (rest and not declared):
        warn_cut_short(path)
    return data[: min(count, declared or count) * record.itemsize].view(record)


def warn_cut_short(path: Path) -> None:
    warnings.warn(f"{path} is cut short, perhaps in copying. The spikes that it has are sorted.", stacklevel=3)
