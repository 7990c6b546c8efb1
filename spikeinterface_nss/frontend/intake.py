"""Brings raw samples to one instant across the channels, and to the scale on which a model was learned."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Array, kernel

#: The interpolator reads this many frames before each.
BEHIND = 2
#: It reads this many after.
AHEAD = 1


class Sampling(NamedTuple):
    """What a rig declares about each channel, if anything."""

    gains_uv: Any = None  # µV for each unit of a sample
    shifts: Any = None  # how late it is sampled, as a share of the sampling period


UNDECLARED = Sampling()


@kernel
def _interpolate(frames: Array, weights: Array, out: Array) -> None:
    """Differences from the middle frame keep a constant exactly constant, so that gaps are still seen."""
    first = weights[0]
    second = weights[1]
    last = weights[2]
    for n in range(len(out)):
        a = frames[n]
        b = frames[n + 1]
        c = frames[n + 2]
        d = frames[n + 3]
        row = out[n]
        for k in range(len(row)):
            x = np.float32(c[k])
            row[k] = x + first[k] * (a[k] - x) + second[k] * (b[k] - x) + last[k] * (d[k] - x)


@dataclass
class Intake:
    """Each array is None where there is nothing to know or to do."""

    shifts: Array | None = None  # (channels,)
    model_uv: Array | None = None  # (channels,): µV for each unit of the scale that the model works on
    data_uv: Array | None = None  # (channels,): the same for the data
    scales: Array | None = None  # (channels,): from the data to the model
    unscaled: Array | None = None  # (frames, channels): the first samples, until ``scales`` has been decided
    tail: Array | None = None  # (frames, channels): what the interpolator still needs
    recent: Array | None = None  # (frames, channels): the last raw ones, by which lost ones are told
    aligns_snippets: bool = False  # the model was learned on snippets that were each centred on their own peak
    snippet_sign: int = 0  # the way that those peaks point; 0 if either way counted, as in earlier releases
    unsurveyed: list[Array] | None = None  # the first chunks, until it is known which far contacts to join
    surveyed_ahead: int = 0  # frames of those that the groups have been given meanwhile

    @classmethod
    def of(cls, sampling: Sampling, channels: int, saved: "Intake | None" = None) -> "Intake":
        """For a new stream. One that starts from a ``saved`` model has yet to find its scale."""
        gains, shifts = (None if item is None else np.asarray(item, np.float64) for item in sampling)
        if gains is not None and not (np.isfinite(gains).all() and gains.all()):
            gains = None
        if shifts is not None and not (np.abs(shifts) <= 1).all():
            raise ValueError("inter_sample_shift must be a share of the sampling period, from -1 to 1.")
        if shifts is None and saved is not None:
            shifts = saved.shifts
        shifts = shifts if shifts is not None and shifts.any() else None
        gains = None if gains is None else np.abs(gains)
        if saved is None:
            return cls(shifts, gains, gains)
        return cls(
            shifts,
            saved.model_uv,
            gains,
            unscaled=np.zeros((0, channels), np.float32),
            aligns_snippets=saved.aligns_snippets,
            snippet_sign=saved.snippet_sign,
        )

    @cached_property
    def _weights(self) -> Array:
        """Cubic Lagrange weights of frames −2, −1 and 1, for the signal at −shift."""
        t = -np.asarray(self.shifts)
        return np.array([-(t + 1) * t * (t - 1) / 6, (t + 2) * t * (t - 1) / 2, (t + 2) * (t + 1) * t / 6], np.float32)

    def aligned(self, chunk: Array, last: bool = False) -> Array:
        """``chunk`` as if all channels were sampled at once. One frame is held back, until the ``last`` chunk."""
        if self.shifts is None or (self.tail is None and not len(chunk)):
            return chunk
        frames = np.ascontiguousarray(chunk, np.int16 if chunk.dtype == np.int16 else np.float32)
        before = np.repeat(frames[:1], BEHIND, axis=0) if self.tail is None else self.tail
        reach = BEHIND + AHEAD
        seam = np.concatenate([before, frames if last else frames[:reach]], dtype=np.float32)
        if last:
            seam = np.concatenate([seam, np.repeat(seam[-1:], AHEAD, axis=0)])
        joined = len(seam) - reach
        rest = 0 if last else max(0, len(frames) - reach)
        out = np.empty((joined + rest, frames.shape[1]), np.float32)
        _interpolate(seam, self._weights, out[:joined])
        if rest:
            _interpolate(frames, self._weights, out[joined:])
        self.tail = None if last else (frames if rest else seam)[-reach:].astype(np.float32)
        return out

    def scaled(self, chunk: Array) -> Array:
        return chunk if self.scales is None else np.multiply(chunk, self.scales, dtype=np.float32)
