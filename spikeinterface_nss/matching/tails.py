"""The part of a long spike that follows its template. It plays no part in finding the spike, and is then taken out."""

from collections.abc import Mapping

import numpy as np

from .._kernels import Array, inner, item
from .shapes import LENGTH, REACH

LONGEST_TAIL = 96  # columns: 8 ms
COLUMNS = LONGEST_TAIL + REACH  # of a tail that is delayed by part of a sample
RING = 128  # columns of tails that samples still to come will lose; column t of the stream is at t % RING


def in_lines(tails: Mapping[int, Array], templates: Array) -> Array:
    """(tails, width, RING / LENGTH, LENGTH + 2 REACH): each in pieces, with REACH of what lies on each side."""
    width = templates.shape[1]
    whole = np.zeros((len(tails), width, RING + 2 * REACH), np.float32)
    for row, (entry, tail) in enumerate(tails.items()):
        if tail.ndim != 2 or len(tail) != width or tail.shape[1] > LONGEST_TAIL:
            raise ValueError(f"A tail has shape {tail.shape}: it must be ({width}, up to {LONGEST_TAIL}).")
        whole[row, :, :REACH] = templates[entry, :, -REACH:]
        whole[row, :, REACH : REACH + tail.shape[1]] = tail
    return np.take(whole, np.arange(0, RING, LENGTH)[:, None] + np.arange(LENGTH + 2 * REACH), axis=2)


@inner
def take_out(
    tail: Array,
    channels: Array,
    amplitude: float,
    start: int,
    end: int,
    now: int,
    residual: Array,
    pending_tails: Array,
) -> None:
    """Subtract ``tail`` (width, RING) of a spike whose template is at column ``start`` of the residual.

    The residual ends at ``end``, which is column ``now`` of the stream; what lies beyond is added to ``pending_tails``.
    """
    present = end - start - LENGTH
    size = np.float32(amplitude)
    for row in range(len(tail)):
        channel = np.uint64(channels[row])
        for i in range(present):
            residual[channel, np.uint64(start + LENGTH + i)] -= size * item(tail, row * RING + i)
        for i in range(present, COLUMNS):
            pending_tails[channel, np.uint64(now + i - present & RING - 1)] += size * item(tail, row * RING + i)
