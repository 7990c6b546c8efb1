"""Finds channels whose signal reaches the end of the amplifier's range."""

import numpy as np

from .._kernels import Array

#: A channel clips if it comes to the very same extreme value this many separate times.
MIN_TIMES = 5
#: It must also hold that value this many times as often as the next one. In a natural tail, the last is the rarest.
PILE_UP = 4.0


def clipped_channels(stretches: list[Array]) -> list[int]:
    """In some raw ``stretches`` (samples, channels). Frames that are extreme on all channels are gaps."""
    lows = np.fmin.reduce([_extremes(np.fmin, stretch) for stretch in stretches])
    highs = np.fmax.reduce([_extremes(np.fmax, stretch) for stretch in stretches])
    clipped = set()
    for limits in lows, highs:
        times, held = np.zeros((2, len(limits)), np.int64)
        for stretch in stretches:
            is_extreme = stretch == limits
            frames = np.unique(np.flatnonzero(is_extreme & (lows != highs)) // len(limits))
            is_extreme = is_extreme[frames]
            begins = is_extreme.copy()
            begins[1:] &= ~is_extreme[:-1] | (np.diff(frames) > 1)[:, None]
            times += begins[stretch[frames].any(axis=1)].sum(axis=0)  # a frame of zeros was lost
            held += is_extreme.sum(axis=0)
        for channel in np.flatnonzero(times >= MIN_TIMES).tolist():
            if _piles_up(
                np.concatenate([stretch[:, channel] for stretch in stretches]), limits[channel], held[channel]
            ):
                clipped.add(channel)
    return sorted(clipped)


def _extremes(choose: np.ufunc, stretch: Array) -> Array:
    """Of each channel. NumPy is slow on short rows, so the two halves are compared, again and again."""
    while len(stretch) > 1:
        half = (len(stretch) + 1) // 2
        stretch = choose(stretch[:half], stretch[-half:])
    return choose.reduce(stretch)


def _piles_up(samples: Array, limit: float, held: int) -> bool:
    others = samples[(samples != limit) & np.isfinite(samples)]
    if not len(others):
        return False
    nearest = others[np.abs(others.astype(np.float64) - limit).argmin()]
    return bool(held >= PILE_UP * np.count_nonzero(others == nearest))
