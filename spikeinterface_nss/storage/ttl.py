"""A rig's TTL lines: their names, their edges, and ``ttl.csv``."""

import re
from pathlib import Path

import numpy as np

from .._kernels import Array
from .container import atomic_write

FILE_NAME = "ttl.csv"
VERSION = 1
COLUMNS = "segment_index", "sample_index", "device", "line", "state"
#: ``device`` is empty for the stream that is sorted, and ``line`` is as the rig numbers it.
EDGE = np.dtype(list(zip(COLUMNS, ("i8", "i8", "U16", "i4", "i1"))))
Line = tuple[str, int]  # device and number


def as_line(text: str) -> Line | None:
    found = re.fullmatch(r"(?:(nidq|obx\d{1,2}|(?:board\d)?port\d):)?(\d{1,3})", text.strip(), re.ASCII)
    return found and (found[1] or "", int(found[2]))


def parse_line(text: str, option: str = "--blank-ttl") -> Line:
    line = as_line(text)
    if not line:
        raise ValueError(f"{option} {text} is not a line: give its number, or for SpikeGLX's NI card nidq:NUMBER.")
    return line


def name_of(line: Line) -> str:
    return f"{line[0]}:{line[1]}".lstrip(":")


def changes_of(words: Array, last: int) -> tuple[Array, Array, Array]:
    """The row, the bit and the new state of each change among 16-bit ``words``, which follow the word ``last``."""
    words = np.r_[last, words].astype(np.uint16)
    rows = np.flatnonzero(np.diff(words))
    changes, bits = np.nonzero((words[rows] ^ words[rows + 1])[:, None] >> np.arange(16) & 1)
    return rows[changes], bits, words[rows[changes] + 1] >> bits & 1


def pulses_of(edges: Array, line: Line, num_samples: list[int]) -> Array:
    """(pulses, 3): the segment, start and stop of each stretch in which the line is high."""
    own = edges[(edges["device"] == line[0]) & (edges["line"] == line[1])]
    pulses = []
    rose = None
    last = len(num_samples) - 1, num_samples[-1], 0
    for segment, sample, state in [*own[["segment_index", "sample_index", "state"]].tolist(), last]:
        if state:
            rose = rose or (segment, sample)
        elif rose:
            for index in range(rose[0], segment + 1):
                start = rose[1] if index == rose[0] else 0
                pulses.append((index, start, sample if index == segment else num_samples[index]))
            rose = None
    # One that ends where a segment begins has fallen in the pause.
    return np.array([pulse for pulse in pulses if pulse[2] > 0], np.int64).reshape(-1, 3)


def write_edges(folder: Path, edges: Array) -> None:
    lines = [",".join([*COLUMNS, "version"]), *(",".join(map(str, (*edge, VERSION))) for edge in edges.tolist())]
    with atomic_write(folder / FILE_NAME) as file:
        file.write("\n".join([*lines, ""]).encode())
