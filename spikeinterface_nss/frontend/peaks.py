"""The paper's detection (section 2.2.1): threshold, keep the largest peak across channels, cut 3 ms."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels import Array, kernel, padded, zeros
from .conditioner import TICK, Signal

RATE = 10_000.0
#: The paper's waveform has this many samples.
WINDOW = 30
#: The index of its peak.
BEFORE = 12
EXCLUSION = 10  # a peak must be the largest within this many samples
MAD_TO_SD = 0.6745
BLOCK_TICKS = 625  # the noise is measured in blocks of half a second ...
BLOCKS_KEPT = 21  # ... and is the median of this many
NEO_FACTOR = 1.6  # the default threshold of 5 is then the customary 8 times the mean energy
UPWARD_MAJORITY = 2  # 'auto' looks upwards once upward spikes outnumber downward ones by this factor
SIGNS = {"neg": -1, "pos": 1, "both": 0}
_LEVEL = 0
_ENERGY = 1


class Peaks(NamedTuple):
    positions: Array  # (peaks,): working samples
    channels: Array  # (peaks,)
    amplitudes: Array  # (peaks,): noise levels
    waveforms: Array  # (peaks, WINDOW, channels)


def energy_operator(samples: Array) -> Array:
    """ψ[n] = x[n]² − x[n−1] x[n+1] along the last axis; 0 at both ends."""
    energy = np.zeros_like(samples)
    energy[..., 1:-1] = samples[..., 1:-1] ** 2 - samples[..., :-2] * samples[..., 2:]
    return energy


@kernel
def find_peaks(strength: Array, thresholds: Array, height: Array, start: int, stop: int) -> Array:
    """(peaks, 2): column and channel of each crossing whose ``height`` is the largest of the crossings nearby."""
    found = np.empty(((stop - start) // EXCLUSION + 1, 2), np.int64)
    count = 0
    for t in range(start, stop):
        for c in range(len(strength)):
            if not (strength[c, t] > thresholds[c] and height[c, t] > 0):
                continue
            is_peak = True
            for s in range(t - EXCLUSION, t + EXCLUSION + 1):
                for other in range(len(strength)):
                    if strength[other, s] > thresholds[other]:
                        earlier = s < t or (s == t and other < c)
                        if height[other, s] > height[c, t] or (earlier and height[other, s] == height[c, t]):
                            is_peak = False
            if is_peak:
                found[count, 0] = t
                found[count, 1] = c
                count += 1
    return found[:count]


def unit_inputs(waveforms: Array) -> Array:
    """(waveforms, WINDOW, channels) to the network's inputs: flattened channel by channel, unit norm, padded."""
    count, samples, channels = waveforms.shape
    flat = waveforms.transpose(0, 2, 1).reshape(count, samples * channels).astype(np.float64, order="C")
    norms = np.sqrt((flat * flat).sum(axis=1, keepdims=True))
    inputs = zeros(count, padded(samples * channels))
    inputs[:, : samples * channels] = flat / np.where(norms > 0, norms, 1)
    return inputs


@dataclass
class PeakDetector:
    """Each block is searched with the noise of the blocks before it. The first waits for its own."""

    block: Array  # (channels, BLOCK_TICKS × TICK): the block that is filling
    valid: Array  # (BLOCK_TICKS,)
    recent: Array  # (channels, samples): from BEFORE samples before the first that has not been searched
    history: Array  # (blocks, 2, channels): noise level and mean energy of the last blocks
    noise: Array  # (2, channels): their medians
    votes: Array  # (2,): downward and upward spikes seen
    ticks: int = 0
    searched: int = 0

    @classmethod
    def at_rest(cls, channels: int) -> "PeakDetector":
        block = zeros(channels, BLOCK_TICKS * TICK)
        valid = np.zeros(BLOCK_TICKS, np.bool_)
        history = np.zeros((0, 2, channels))
        noise = np.zeros((2, channels))
        return cls(block, valid, zeros(channels, BEFORE), history, noise, np.zeros(2, np.int64))

    @property
    def levels(self) -> Array:
        return self.noise[_LEVEL]

    def detect(self, signal: Signal, threshold: float, sign: str, neo: bool, last: bool = False) -> list[Peaks]:
        """The peaks whose windows are now complete. ``last`` ends the wait for the first block."""
        found = []
        done = 0
        while done < len(signal.valid):
            filled = self.ticks % BLOCK_TICKS
            count = min(len(signal.valid) - done, BLOCK_TICKS - filled)
            new = signal.body[:, done * TICK : (done + count) * TICK]
            self.block[:, filled * TICK : (filled + count) * TICK] = new
            self.valid[filled : filled + count] = signal.valid[done : done + count]
            self.recent = np.concatenate([self.recent, new], axis=1)
            self.ticks = self.ticks + count
            done = done + count
            full = self.ticks % BLOCK_TICKS == 0
            first = self.searched == 0
            if first and not (full or (last and done == len(signal.valid))):
                continue
            if first:
                self._measure(threshold)
            found.append(self._search(threshold, sign, neo))
            if full and not first:
                self._measure(threshold)
        return found

    def _measure(self, threshold: float) -> None:
        samples = self.block[:, np.repeat(self.valid, TICK)].astype(np.float64)
        if samples.shape[1] < self.block.shape[1] // 10:
            return
        levels = np.median(np.abs(samples), axis=1) / MAD_TO_SD
        measured = np.stack([levels, energy_operator(samples).mean(axis=1)])
        self.history = np.concatenate([self.history[1 - BLOCKS_KEPT :], measured[None]])
        self.noise = np.median(self.history, axis=0)
        size = np.abs(samples).astype(np.float32, order="C")
        limits = self._limits(threshold * self.levels)
        columns, channels = find_peaks(size, limits, size, EXCLUSION, size.shape[1] - EXCLUSION).T
        self.votes += np.bincount(samples[channels, columns] > 0, minlength=2)

    def _limits(self, thresholds: Array) -> Array:
        """A channel without noise is dead, and detects nothing."""
        return np.where(self.levels > 1e-4 * self.levels.max(), thresholds, np.inf)

    def _search(self, threshold: float, sign: str, neo: bool) -> Peaks:
        samples = np.ascontiguousarray(self.recent)
        stop = max(BEFORE, samples.shape[1] - (WINDOW - BEFORE))
        direction = SIGNS.get(sign, 1 if self.votes[1] > UPWARD_MAJORITY * self.votes[0] + 2 else -1)
        height = direction * samples if direction else np.abs(samples)
        if neo:
            strength = energy_operator(samples)
            limits = NEO_FACTOR * threshold * self.noise[_ENERGY]
        else:
            strength = height
            limits = threshold * self.levels
        columns, channels = find_peaks(strength, self._limits(limits), height, BEFORE, stop).T
        waveforms = samples.T[columns[:, None] + np.arange(-BEFORE, WINDOW - BEFORE)]
        amplitudes = height[channels, columns] / self.levels[channels]
        peaks = Peaks(columns - BEFORE + self.searched, channels, amplitudes, waveforms)
        self.recent = samples[:, stop - BEFORE :].copy()
        self.searched = self.searched + stop - BEFORE
        return peaks
