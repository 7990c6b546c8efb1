"""Mends the frames of zeros that a link writes for lost samples. On an offset, each would be a click like a spike."""

import numpy as np

from .._kernels import Array

CONTEXT = 5  # frames
JUMP = 5.0  # a frame of zeros was lost if the signal falls to it by this many times its usual step


def mended(chunk: Array, recent: Array | None) -> tuple[Array, Array]:
    """``chunk`` with each lost frame replaced by the last true one; and what the next call needs as ``recent``."""
    before = chunk[:0] if recent is None else recent
    rows = np.flatnonzero(chunk[:, 0] == 0)
    if len(rows):
        rows = rows[~chunk[rows].any(axis=1)]
    if not len(rows):
        return chunk, chunk[-CONTEXT:].copy() if len(chunk) >= CONTEXT else np.concatenate([before, chunk])[-CONTEXT:]
    # Frames of zeros are no part of the context, so a run of them is judged as one, wherever a chunk ends.
    others = np.delete(np.arange(len(chunk)), rows)
    known = np.concatenate([before, chunk[others]])
    ends = len(before) + rows - np.arange(len(rows))
    rows = rows[ends >= CONTEXT]
    ends, which = np.unique(ends[ends >= CONTEXT], return_inverse=True)
    context = known[ends[:, None] + np.arange(-CONTEXT, 0)].astype(np.float64)
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(context, axis=1)).mean(axis=1).sum(axis=1)
        lost = np.abs(context[:, -1]).sum(axis=1) > JUMP * steps
    lost = lost & (steps > 0)
    if lost.any():
        chunk = chunk.copy()
        chunk[rows[lost[which]]] = known[ends[which[lost[which]]] - 1]
    return chunk, known[-CONTEXT:].copy()
