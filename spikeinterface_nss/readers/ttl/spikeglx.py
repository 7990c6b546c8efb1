"""SpikeGLX's digital words: the sorted stream's own, and those of an NI card or a OneBox. A line is a bit, from 0."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ..formats import spikeglx
from ..formats.interleaved import Interleaved
from ..streams import DIGITAL, Stream, files_below
from .edges import Edges, edges_of_words

#: The bit of an SY word that carries the sync wave.
SYNC_BIT = 6
#: Frames are read this many values at a time.
READ_VALUES = 1 << 22
#: A larger file would take long to read for the sake of one word.
MAX_READ_BYTES = 1 << 30
#: It is looked at this often, so a shorter pulse may be missed.
SKIM_S = 0.02
#: This many looks are taken at a time.
SKIM_LOOKS = 500
#: Two devices' clocks may part by this share of the time, unless they were calibrated.
USUAL_DRIFT = 3e-5
#: A warning is given if that comes to this.
MAX_DRIFT_S = 1e-3


class Device(NamedTuple):
    """Positions count the samples of its own file."""

    words: list[Edges]
    sync_s: Array  # when the sync wave rose
    rate: float
    length: int


def read(stream: Stream, may_skim: bool) -> list[Edges]:
    found = []
    done = 0
    for path in filter(spikeglx.is_data, stream.files):
        others = _others(path)
        own = _read_device(path, "", may_skim and not (others and path.suffix == ".cbin"))
        words = list(own.words)
        for name, other_path in others.items():
            other = _read_device(other_path, name, may_skim=False)
            words += _mapped(other, own, other_path)
        for edges in words:  # a line that is still high at a file's end rises again in the next
            found += [edges._replace(positions=edges.positions + done), _falls(edges, done + own.length)]
        done += own.length
    return found


def _others(path: Path) -> dict[str, Path]:
    """By device. They lie beside the probe's file, or above its own folder."""
    stem = re.split(r"\.(?:imec|nidq|obx)", path.name)[0]
    found = {}
    for folder in path.absolute().parents[1], path.absolute().parent:
        for file in files_below(folder, lambda file: file.name.startswith(stem) and spikeglx.is_data(file), 0):
            name = re.match(r"\.(nidq|obx\d*)\.", file.name[len(stem) :])
            if name and file.stem != path.stem:
                found[name[1]] = file
    return found


def _read_device(path: Path, name: str, may_skim: bool) -> Device:
    file = spikeglx.describe(path)
    meta = spikeglx.read_meta(spikeglx.beside(path, ".meta") or path)
    columns = [column for column, why in file.others.items() if why == DIGITAL]
    read_column = _skimmed if may_skim and path.stat().st_size > MAX_READ_BYTES else _column
    words = [edges_of_words(name, read_column(file, column), 16 * index) for index, column in enumerate(columns)]
    sync_line = 16 * (len(columns) - 1) + SYNC_BIT
    if "niSampRate" in meta:
        sync_line = int(meta.get("syncNiChan", -1)) if meta.get("syncNiChanType") == "0" else -1
    rises = [
        edges.positions[(edges.lines == sync_line) & (edges.states > 0) & (edges.positions > 0)] for edges in words
    ]
    return Device(words, np.concatenate([[], *rises]) / file.rate, file.rate, int(file.recording().get_num_samples()))


def _column(file: Interleaved, column: int) -> Iterator[Array]:
    recording = file.recording()
    length = recording.get_num_samples()
    step = max(READ_VALUES // len(file.names), 1)
    for start in range(0, length, step):
        yield recording.get_traces(0, start, min(start + step, length))[:, column].astype(np.uint16)


def _skimmed(file: Interleaved, column: int) -> Iterator[Array]:
    """Only where two looks differ are the samples between them read. A compressed file gives nothing."""
    if file.index is not None:
        return
    width = len(file.names)
    words = np.memmap(file.path, "<u2", "r", shape=(file.path.stat().st_size // (2 * width), width))[:, column]
    stride = max(round(SKIM_S * file.rate), 1)
    for start in range(0, len(words), SKIM_LOOKS * stride):
        own = words[start : start + SKIM_LOOKS * stride]
        looks = np.r_[own[::stride], own[-1]]
        piece = np.repeat(looks[:-1], stride)[: len(own)]
        for first in (stride * np.flatnonzero(np.diff(looks))).tolist():
            piece[first : first + stride] = own[first : first + stride]
        yield piece


def _mapped(other: Device, own: Device, path: Path) -> list[Edges]:
    """The files begin together. From there on, each rise of the sync wave says how far their clocks have parted."""
    anchors_s = []
    offsets_s = []
    offset_s = 0.0
    reach_s = np.median(np.diff(own.sync_s)) / 4 if len(own.sync_s) > 1 else 0.0
    for time_s in other.sync_s.tolist():
        row = own.sync_s.searchsorted(time_s + offset_s - reach_s)
        if row < len(own.sync_s) and own.sync_s[row] < time_s + offset_s + reach_s:
            offset_s = own.sync_s[row] - time_s
            anchors_s.append(time_s)
            offsets_s.append(offset_s)
    drift_s = USUAL_DRIFT * own.length / own.rate
    if not anchors_s and drift_s > MAX_DRIFT_S and any(len(edges.lines) for edges in other.words):
        message = f"{path} has no digital sync wave in common with the sorted stream, so its TTL lines may be off by "
        warnings.warn(
            f"{message}{1e3 * drift_s:.0f} ms towards the end, unless the clocks were calibrated.", stacklevel=2
        )
    found = []
    for edges in other.words:
        times_s = edges.positions / other.rate
        times_s = times_s + np.interp(times_s, anchors_s or [0.0], offsets_s or [0.0])
        found.append(edges._replace(positions=np.rint(times_s * own.rate).clip(0, own.length).astype(np.int64)))
    return found


def _falls(edges: Edges, end: int) -> Edges:
    """Of the lines that are left high."""
    levels = dict(zip(edges.lines.tolist(), edges.states.tolist()))
    lines = np.array([line for line, state in levels.items() if state], np.int64)
    return Edges(edges.device, np.full(len(lines), end, np.int64), lines, np.zeros(len(lines), np.int64))
