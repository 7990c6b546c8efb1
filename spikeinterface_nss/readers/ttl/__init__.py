"""Reads the TTL lines that a rig saved beside its signal, in the samples of that signal."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._kernels import Array
from ...storage.ttl import EDGE, Line, name_of
from ..streams import Stream
from . import intan, neuralynx, openephys, spikeglx
from .edges import Edges

READERS: dict[str, Callable[[Stream], list[Edges]]] = {
    "openephysbinary": openephys.read_binary,
    "openephyslegacy": openephys.read_legacy,
    "intan": intan.read,
    "neuralynx": neuralynx.read,
}


def read_edges(stream: Stream, needed: Sequence[Line] = ()) -> Array:
    """EDGE rows, in order of time. Lines that cannot be read do not stop a sort.

    The word of a large SpikeGLX file is only skimmed, unless one of the ``needed`` lines may be in it.
    """
    readers = READERS | {"spikeglx": partial(spikeglx.read, may_skim=all(device for device, _ in needed))}
    try:
        parts = readers[stream.format](stream) if stream.format in readers else []
    except (OSError, ValueError, KeyError, IndexError, EOFError) as error:
        warnings.warn(f"The TTL lines of {stream.files[0]} could not be read: {error}", stacklevel=2)
        parts = []
    recording = stream.recording
    starts = np.cumsum([0, *map(recording.get_num_samples, range(recording.get_num_segments()))], dtype=np.int64)
    found = [np.zeros(0, EDGE)]
    for part in parts:
        is_inside = part.positions < starts[-1]
        positions = part.positions[is_inside].clip(0)
        edges = np.zeros(len(positions), EDGE)
        edges["segment_index"] = starts.searchsorted(positions, "right") - 1
        edges["sample_index"] = positions - starts[edges["segment_index"]]
        edges["device"] = part.device
        edges["line"] = part.lines[is_inside]
        edges["state"] = part.states[is_inside]
        found.append(edges)
    edges = np.concatenate(found)
    return edges[np.lexsort((edges["sample_index"], edges["segment_index"]))]


def count_pulses(edges: Array) -> dict[Line, int]:
    lines, counts = np.unique(edges[edges["state"] > 0][["device", "line"]], return_counts=True)
    return dict(zip(lines.tolist(), counts.tolist()))


def describe_lines(edges: Array) -> str:
    return ", ".join(f"{name_of(line)} ({count} pulses)" for line, count in count_pulses(edges).items())


def find_line(edges: Array, line: Line, option: str) -> Line:
    """A bare number will do for a device's line, if no other device has a pulse on that number."""
    known = count_pulses(edges)
    found = [line] if line in known else [own for own in known if not line[0] and own[1] == line[1]]
    if len(found) != 1:
        present = f"Its lines are: {describe_lines(edges)}." if known else "No TTL pulse was found in it at all."
        raise ValueError(f"{option} {name_of(line)} names no single line that has pulses in the recording. {present}")
    return found[0]
