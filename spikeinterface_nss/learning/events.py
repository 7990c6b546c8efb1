"""Whole waveforms that wait to found a unit, oldest first."""

from dataclasses import dataclass

import numpy as np

from .._kernels import Array
from .memory import STEPS


@dataclass(frozen=True)
class Pool:
    packed: Array  # (waveforms, width, LENGTH): int16, in STEPS to a noise level
    times: Array  # seconds
    shifts: Array  # the tissue's displacement then

    @classmethod
    def of(cls, waveforms: Array, times: Array, shift: float = 0.0) -> "Pool":
        packed = np.rint(waveforms * np.float32(STEPS)).clip(-32767, 32767).astype(np.int16)
        return cls(packed, times, np.full(len(times), shift))

    def __getitem__(self, rows: Array | slice) -> "Pool":
        return Pool(self.packed[rows], self.times[rows], self.shifts[rows])

    @property
    def waveforms(self) -> Array:
        return self.packed * np.float32(1 / STEPS)

    def seconds(self, now: float) -> float:
        """About how long they took to gather."""
        return max(2 * float(now - self.times[len(self.times) // 2]), 1.0)

    def after(self, earlier: "Pool | None", capacity: int) -> "Pool":
        pairs = zip(vars(earlier or self[:0]).values(), vars(self).values())
        return Pool(*(np.concatenate(parts)[-capacity:].copy() for parts in pairs))
