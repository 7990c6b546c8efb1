"""Whole waveforms that wait to become a unit: unassigned events, or the matches of a unit that is asleep."""

from dataclasses import dataclass

import numpy as np

from .._kernels import Array
from .model.memory import MAX_INT16, STEPS_PER_NOISE_LEVEL


@dataclass(frozen=True)
class Waveforms:
    """Of one neighbourhood, whitened, and oldest first."""

    packed: Array  # (waveforms, width, LENGTH): int16, in STEPS_PER_NOISE_LEVEL
    times_s: Array
    shifts_um: Array  # the tissue's displacement at those times

    @classmethod
    def of(cls, values: Array, times_s: Array, shift_um: float = 0.0) -> "Waveforms":
        steps = np.rint(values * np.float32(STEPS_PER_NOISE_LEVEL))
        return cls(steps.clip(-MAX_INT16, MAX_INT16).astype(np.int16), times_s, np.full(len(times_s), shift_um))

    @classmethod
    def concatenate(cls, parts: list["Waveforms"]) -> "Waveforms":
        return cls(
            np.concatenate([part.packed for part in parts]),
            np.concatenate([part.times_s for part in parts]),
            np.concatenate([part.shifts_um for part in parts]),
        )

    def __getitem__(self, rows: Array | slice) -> "Waveforms":
        return Waveforms(self.packed[rows], self.times_s[rows], self.shifts_um[rows])

    @property
    def count(self) -> int:
        return len(self.times_s)

    @property
    def values(self) -> Array:
        """(waveforms, width, LENGTH), in noise levels."""
        return self.packed * np.float32(1 / STEPS_PER_NOISE_LEVEL)

    def duration_s(self, now_s: float) -> float:
        """About how long they took to gather."""
        median_age_s = float(now_s - self.times_s[self.count // 2])
        return max(2 * median_age_s, 1.0)

    def appended_to(self, earlier: "Waveforms | None", capacity: int) -> "Waveforms":
        """The last ``capacity`` of both, in memory of their own."""
        if earlier is None or self.count >= capacity:
            return Waveforms.concatenate([self[-capacity:]])
        return Waveforms.concatenate([earlier[self.count - capacity :], self])
