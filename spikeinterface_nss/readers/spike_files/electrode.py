"""What is read of a spike file, in the same terms for every maker."""

import warnings
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from ..._kernels import Array

#: A time is damaged if it lies this far from the median of so many around it.
STRAY_S = 3000.0
NEIGHBOURS = 101
#: A clock that steps back by this much has begun anew.
RESTART_S = 1.0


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
    are_damaged: Array | bool = False  # whether the maker's own checks fail, for each spike

    def checksum(self) -> int:
        """It stays the same when the labels are changed."""
        return zlib.crc32(self.times_s.astype("<f8").tobytes())

    @cached_property
    def are_sound(self) -> Array:
        """Whether each spike is no record of zeros, and has a time that fits among its neighbours'."""
        is_sound = ~(self.are_damaged | ((self.times_s == 0) & ~self.waveforms.any(axis=(1, 2))))
        is_sound[is_sound] = fit_their_neighbours(self.times_s[is_sound])
        return is_sound


def fit_their_neighbours(times_s: Array) -> Array:
    """Times that rise are their own running median, and so are those after a restart of the clock."""
    fit = np.ones(len(times_s), bool)
    if len(times_s):  # mirrored, the very last time is judged too
        mode = "mirror" if len(times_s) > 3 * NEIGHBOURS else "nearest"
        fit = np.abs(times_s - median_filter(times_s, NEIGHBOURS, mode=mode)) < STRAY_S
    if fit.any():  # and a lone one that is out of order
        fit[fit] = np.abs(times_s[fit] - median_filter(times_s[fit], 3, mode="nearest")) < RESTART_S
    return fit


def restarts_of(times_s: Array) -> Array:
    """The rows at which a clock begins anew."""
    return 1 + np.flatnonzero(np.diff(times_s) < -RESTART_S)


def bytes_of(path: Path) -> Array:
    return np.memmap(path, np.uint8, "r") if path.stat().st_size else np.zeros(0, np.uint8)


def whole_records(path: Path, data: Array, record: np.dtype, declared: int = 0) -> Array:
    """All that ``data`` has. A header may have ``declared`` how many there should be."""
    count, rest = divmod(len(data), record.itemsize)
    if count < declared or (rest and not declared):
        warn_cut_short(path)
    elif declared and count > declared:
        warnings.warn(f"{path} has {count} spikes, and its header says {declared}. All are sorted.", stacklevel=2)
    return data[: count * record.itemsize].view(record)


def warn_cut_short(path: Path) -> None:
    warnings.warn(f"{path} is cut short, perhaps in copying. The spikes that it has are sorted.", stacklevel=3)


def warn_damaged(path: Path, count: int) -> None:
    if count:
        warnings.warn(f"{path} is damaged. {count} of its records are left out.", stacklevel=3)
