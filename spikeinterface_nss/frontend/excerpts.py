"""A bounded sample of a recording, filtered and in noise levels."""

from collections.abc import Callable, Sequence

import numpy as np

from .._kernels import Array
from .conditioner import TICK, Conditioner, Design
from .dropouts import mended
from .noise import FLAT, MIN_FIT_SAMPLES, measure_levels, valid_columns

SETTLING = 60  # working samples, in which a filter that starts in mid-signal still rings

#: read(segment, start, stop) gives (samples, channels)
Reader = Callable[[int, int, int], Array]


def spread(num_samples: Sequence[int], count: int, length: int) -> list[tuple[int, int, int]]:
    """Segment, start and stop of up to ``count`` stretches that do not overlap, evenly through the recording."""
    ends = np.cumsum(num_samples, dtype=np.int64)
    count = min(count, max(int(ends[-1]) // length, 1))
    stretches = []
    for place in (np.arange(count) * (ends[-1] // count)).tolist():
        segment = int(np.searchsorted(ends, place, side="right"))
        start = int(place - ends[segment] + num_samples[segment])
        stretches.append((segment, start, min(start + length, num_samples[segment])))
    return stretches


def in_noise_levels(samples: Array, design: Design) -> Array:
    """(channels, working samples) for raw ``samples`` (samples, channels). Gaps and flat channels are 0."""
    samples = mended(samples, None)[0]
    if samples.dtype.itemsize > 2:  # an offset could use up all of float32's precision
        samples = samples - np.nan_to_num(samples[:1].astype(np.result_type(samples, 0.0)), posinf=0, neginf=0)
    signal = Conditioner.at_rest(samples.shape[1], design).filter(samples, design)
    columns = valid_columns(signal)
    if len(columns) < MIN_FIT_SAMPLES:
        return np.zeros_like(signal.body)
    levels = measure_levels(signal.body, columns)
    scales = np.divide(1, levels, out=np.zeros_like(levels), where=levels > FLAT * np.median(levels))
    body = signal.body * scales[:, None].astype(np.float32) * np.repeat(signal.valid, TICK)
    body[:, :SETTLING] = 0
    return body
