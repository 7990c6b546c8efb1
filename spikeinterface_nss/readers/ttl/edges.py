"""The edges of one device's lines, and how they are placed among a recording's samples."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from ..._kernels import Array
from ...storage.ttl import changes_of

#: Words are read this many at a time.
READ_WORDS = 1 << 16


class Edges(NamedTuple):
    device: str
    positions: Array  # samples, with the recording's segments end to end
    lines: Array
    states: Array


def edges_of_words(device: str, pieces: Iterable[Array], lowest: int) -> Edges:
    """The ``pieces`` have a word for each sample. Bit 0 is the line ``lowest``."""
    found = [np.zeros((3, 0), np.int64)]
    done = 0
    last = 0
    for words in filter(len, pieces):
        rows, bits, states = changes_of(words, last)
        found.append(np.array([rows + done, bits + lowest, states], np.int64))
        done += len(words)
        last = int(words[-1])
    return Edges(device, *np.concatenate(found, axis=1))


def in_pieces(words: Array) -> Iterable[Array]:
    """Those of a file, whose rows may each hold several."""
    step = max(READ_WORDS * len(words) // max(words.size, 1), 1)
    return (words[start : start + step].ravel() for start in range(0, len(words), step))


def positions_of(times_s: Array, recording: BaseRecording) -> Array:
    """For times on the rig's clock. One in a pause goes to the next sample that was recorded."""
    positions = np.full(len(times_s), recording.get_total_samples(), np.int64)
    end = int(recording.get_total_samples())
    for segment in reversed(range(recording.get_num_segments())):
        length = int(recording.get_num_samples(segment))
        samples = np.rint((times_s - recording.get_start_time(segment)) * recording.sampling_frequency)
        end -= length
        positions[samples < length] = end + samples[samples < length].clip(0)
    return positions
