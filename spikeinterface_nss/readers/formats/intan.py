"""Intan's .rhd and .rhs files: whole, split in time, or with a file for each signal or channel.

Neo parses the header. Its reader fails on temperature sensors, a cut last block and a gap, so the blocks are read here.
"""

import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from neo.rawio.intanrawio import read_rhd, read_rhs
from spikeinterface.core import BaseRecording, BaseRecordingSegment, aggregate_channels, read_binary

from ..._kernels import Array
from ..streams import Offer, Stream, files_below, only_one
from .clock import on_clock, runs_of

MAGIC = {b"\x02\x27\x91\xc6": read_rhd, b"\xac\x27\x91\xd6": read_rhs}
WRAP = 1 << 32  # of the sample numbers, after 20 hours
_STAMP = re.compile(r"_\d{6}_\d{6}$")


class Header(NamedTuple):
    rate: float
    channels: list[dict[str, Any]]  # of the amplifiers
    layout: Any  # a block's fields
    size: int
    others: list[dict[str, Any]]  # the other channels


def read_header(path: Path) -> Header:
    with open(path, "rb") as file:
        read = MAGIC.get(file.read(4))
        if read is None:
            raise ValueError(f"{path.name} does not start as Intan's files do.")
    about, channels, layout, offset, *_ = read(path, "header-attached")
    others = [channel for channel in channels if channel["signal_type"] != 0]
    channels = [channel for channel in channels if channel["signal_type"] == 0]
    if not channels:
        raise ValueError(f"{path.name} holds no amplifier channels.")
    return Header(float(about["sampling_rate"]), channels, layout, offset, others)


def _describe(recording: BaseRecording, channels: list[dict[str, Any]], offset_uv: float) -> None:
    recording.set_property("channel_name", [channel["custom_channel_name"] for channel in channels])
    recording.set_channel_gains([channel["gain"] for channel in channels])
    recording.set_channel_offsets(float(offset_uv))
    ports = [channel["native_channel_name"][:1] for channel in channels]
    recording.set_channel_groups(np.unique(ports, return_inverse=True)[1])


class IntanRecording(BaseRecording):
    """The amplifier channels of one file."""

    def __init__(self, file_path: str) -> None:
        path = Path(file_path)
        rate, channels, layout, offset, _ = read_header(path)
        ids = [channel["native_channel_name"] for channel in channels]
        block = np.dtype(layout)
        count = (path.stat().st_size - offset) // block.itemsize
        length = block["timestamp"].shape[0]
        parts = {"numbers": block["timestamp"], "samples": np.dtype(("<u2", (len(ids), length)))}
        view = np.dtype({"names": [*parts], "formats": [*parts.values()], "itemsize": block.itemsize})  # type: ignore[call-overload]
        self.blocks = np.memmap(path, view, "r", offset, count) if count > 0 else np.zeros(0, view)
        super().__init__(rate, ids, "uint16")
        self.add_recording_segment(_Segment(self.sampling_frequency, self.blocks["samples"]))
        _describe(self, channels, offset_uv=channels[0]["offset"])
        self._kwargs = {"file_path": file_path}


class _Segment(BaseRecordingSegment):
    def __init__(self, rate: float, samples: Array) -> None:
        super().__init__(sampling_frequency=rate)
        self.samples = samples  # (blocks, channels, length)

    def get_num_samples(self) -> int:
        return int(len(self.samples) * self.samples.shape[2])

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> Array:
        length = self.samples.shape[2]
        blocks = self.samples[start_frame // length : -(-end_frame // length)]
        blocks = blocks if channel_indices is None else blocks[:, channel_indices]
        frames = np.asarray(blocks).transpose(0, 2, 1).reshape(-1, blocks.shape[1])
        return frames[start_frame % length :][: end_frame - start_frame]


def is_data(path: Path) -> bool:
    return path.suffix.lower() in (".rhd", ".rhs")


def header_of(path: Path) -> Path | None:
    """For the formats that keep the data apart, in amplifier.dat or amp-A-000.dat."""
    headers = (path.with_name(name) for name in ("info.rhd", "info.rhs") if path.match("amp*.dat") or path.name == name)
    return next(filter(Path.is_file, headers), None)


def offer(path: Path) -> Offer:
    files = (files_below(path, is_data, 0) or files_below(path, is_data)) if path.is_dir() else [path]
    only_one(path, [file.parent for file in files])
    header = next(filter(None, map(header_of, files)), None)
    name = f"{(header or files[0]).suffix[1:].upper()}2000 amplifier channel"
    return Offer({name: partial(_open_apart, header.absolute()) if header else partial(_open, path, files)})


def _open_apart(header: Path) -> Stream:
    rate, channels, *_ = read_header(header)
    ids = [channel["native_channel_name"] for channel in channels]
    together = header.with_name("amplifier.dat")
    if together.is_file():
        files = [together]
        recording = read_binary(together, rate, "<i2", num_channels=len(ids), channel_ids=ids)
    else:
        files = [header.with_name(f"amp-{name}.dat") for name in ids]
        length = min(file.stat().st_size for file in files) // 2
        wires = [read_binary(file, rate, "<i2", num_channels=1, channel_ids=[name]) for file, name in zip(files, ids)]
        recording = aggregate_channels([wire.frame_slice(0, length) for wire in wires], renamed_channel_ids=ids)
    clock = header.with_name("time.dat")
    count = min(clock.stat().st_size // 4, recording.get_num_samples()) if clock.is_file() else 0
    recording = on_clock([(recording, _runs(np.memmap(clock, "<i4", "r", shape=count)) if count else [(0, 0)])])
    _describe(recording, channels, offset_uv=0.0)
    return Stream(recording, files)


def _runs(numbers: Array) -> list[tuple[int, int]]:
    first = int(numbers.flat[0])
    return [(0, first)] if (int(numbers.flat[-1]) - first) % WRAP == numbers.size - 1 else runs_of(numbers.ravel())


def _open(path: Path, files: list[Path]) -> Stream:
    opened = {file: IntanRecording(str(file.absolute())) for file in files}
    full = {file: recording for file, recording in opened.items() if len(recording.blocks)}
    if not full:
        raise ValueError("it holds a header, and no samples.")
    parts = []
    sessions = []
    expected = None
    stem = None
    for file, recording in full.items():
        runs = _runs(recording.blocks["numbers"])
        if expected is not None and (runs[0][1] - expected) % WRAP == 0:
            runs = [(start, number + expected - runs[0][1]) for start, number in runs]
        elif _STAMP.sub("", file.stem) != stem:
            sessions.append(file)
        expected = runs[-1][1] + recording.get_num_samples() - runs[-1][0]
        stem = _STAMP.sub("", file.stem)
        parts.append((recording, runs))
    only_one(path, sessions)
    stream = Stream(on_clock(parts), list(full), skipped=[f"{file} (empty)" for file in files if file not in full])
    if path.is_file():
        others = [file for file in files_below(path.parent, is_data, 0) if _STAMP.sub("", file.stem) == stem]
        stream.skipped += [f"{file} (name the folder to join it)" for file in others if file.name != path.name]
    return stream
