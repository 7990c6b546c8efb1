"""Neuralynx's .ncs files, each laid on the rig's clock by itself. Neo needs all wires' timestamps to be the same."""

import re
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from ..._kernels import Array
from ..streams import Offer, Stream, files_below, natural, only_one

#: Of the text that begins a file.
HEADER_BYTES = 1 << 14
#: A record has room for this many.
RECORD_SAMPLES = 512
RECORD = np.dtype(
    [("us", "<u8"), ("channel", "<u4"), ("rate", "<u4"), ("valid", "<u4"), ("samples", "<i2", RECORD_SAMPLES)]
)
JITTER_US = 500.0  # a full record's successor may be this early or late, with no sample lost
#: A gap ends a segment. Only one under this length may be filled instead, as when packets are lost.
BRIEF_US = 1e5
#: It is, if it ends a stretch under this length.
SHORT_US = 1e6
RATE_TOLERANCE = 0.05  # old systems' clocks differ from the rate in the header, by up to about 1%
CONTINUED = re.compile(r"_\d{4}$")  # Cheetah goes on in CSC1_0001.ncs


def fields_of(header: str) -> dict[str, str]:
    return dict(re.findall(r"^[ \t]*-(\w+)[ \t]+([^\r\n]*?)[ \t]*\r?$", header.rstrip("\0"), re.MULTILINE))


class Stretch(NamedTuple):
    """Samples without a break."""

    epoch: int  # how often the clock has gone back
    start_us: float
    length: int
    records: Array


@dataclass
class Wire:
    path: Path
    name: str
    rate: float  # nominal
    gain_uv: float
    is_inverted: bool
    records: Array

    @classmethod
    def read(cls, path: Path) -> "Wire":
        with open(path, "rb") as file:
            text = file.read(HEADER_BYTES).decode("latin-1")
        fields = fields_of(text)
        count = max(0, path.stat().st_size - HEADER_BYTES) // RECORD.itemsize
        records = np.memmap(path, RECORD, "r", HEADER_BYTES, count) if count else np.zeros(0, RECORD)
        if count and not text.startswith("####"):
            raise ValueError(f"{path.name} does not start with a Neuralynx header.")
        rate = float(fields.get("SamplingFrequency") or (records["rate"][0] if count else 0))
        if count and not 0 < rate < np.inf:
            raise ValueError(f"{path.name} has a sampling rate of {rate}.")
        gain = 1e6 * float((fields.get("ADBitVolts") or "nan").split()[0])
        inverted = fields.get("InputInverted", "").lower() == "true"
        name = path.stem if fields.get("AcqEntName") == path.stem else CONTINUED.sub("", path.stem)
        return cls(path, name, rate, gain, inverted, records)

    def runs(self) -> list[Stretch]:
        records = self.records
        period = 1e6 / self.rate
        first = float(records["us"][0])
        last = float(records["us"][-1])
        if abs(last - first - (len(records) - 1) * RECORD_SAMPLES * period) < period / 2 and self._is_full():
            return [
                Stretch(
                    0,
                    first,
                    (len(records) - 1) * RECORD_SAMPLES + min(int(records["valid"][-1]), RECORD_SAMPLES),
                    records,
                )
            ]
        times = records["us"].astype(np.float64)
        valid = np.minimum(records["valid"], RECORD_SAMPLES).astype(np.int64)
        steps = np.diff(times)
        usual = steps[(valid[:-1] == RECORD_SAMPLES) & (np.abs(steps / (RECORD_SAMPLES * period) - 1) < RATE_TOLERANCE)]
        late = steps - (np.median(usual) if len(usual) else RECORD_SAMPLES * period)
        starts = [0, *(1 + np.flatnonzero((valid[:-1] < RECORD_SAMPLES) | (np.abs(late) > JITTER_US))).tolist()]
        runs: list[Stretch] = []
        for start, stop in zip(starts, [*starts[1:], len(records)]):
            length = int(valid[start:stop].sum())
            if length:
                epoch = runs[-1].epoch + int(times[start] < _last_us(runs[-1])) if runs else 0
                runs.append(Stretch(epoch, times[start], length, records[start:stop]))
        return runs

    def _is_full(self) -> bool:
        """By a sample of the records, so that an unbroken file is not read through."""
        return bool((self.records["valid"][: -1 : max(1, len(self.records) // 1024)] == RECORD_SAMPLES).all())


def _last_us(run: Stretch) -> float:
    return float(run.records["us"][-1])


class NeuralynxRecording(BaseRecording):
    def __init__(self, file_paths: list[str]) -> None:
        wires: dict[str, list[Wire]] = defaultdict(list)
        for path in file_paths:
            wire = Wire.read(Path(path))
            wires[wire.name].append(wire)
        runs = [_in_turn([part.runs() for part in parts]) for parts in wires.values()]
        if len({own[-1].epoch for own in runs if own}) > 1:
            name = max(zip(wires, runs), key=lambda wire: wire[1][-1].epoch if wire[1] else 0)[0]
            raise ValueError(f"the timestamps of {name} go back where those of other wires do not. Move it away.")
        firsts = [parts[0] for parts in wires.values()]
        rate = _measured_rate([run for own in runs for run in own], firsts[0].rate)
        super().__init__(rate, list(wires), "int16")
        for start_us, placed in _segments(runs, 1e6 / rate):
            self.add_recording_segment(_Segment(rate, start_us / 1e6, placed, [wire.is_inverted for wire in firsts]))
        gains = [wire.gain_uv for wire in firsts]
        if np.isfinite(gains).all():
            self.set_channel_gains(gains)
            self.set_channel_offsets(0.0)
        self._kwargs = {"file_paths": file_paths}


def _in_turn(files: list[list[Stretch]]) -> list[Stretch]:
    runs: list[Stretch] = []
    for own in filter(None, files):
        base = runs[-1].epoch + (own[0].start_us < _last_us(runs[-1])) if runs else 0
        runs += [run._replace(epoch=run.epoch + int(base)) for run in own]
    return runs


def _measured_rate(runs: list[Stretch], nominal: float) -> float:
    """The nominal rate, unless it would miss the end of the longest run by a sample, and by more than jitter."""
    if not runs:
        raise ValueError("its records hold no samples.")
    run = max(runs, key=lambda run: run.length)
    samples = (len(run.records) - 1) * RECORD_SAMPLES
    span = _last_us(run) - run.start_us
    jitter = np.ptp(np.diff(run.records["us"][:64].astype(np.float64))) if samples else 0
    return nominal if abs(span - 1e6 * samples / nominal) < 1e6 / nominal + jitter else 1e6 * samples / span


def _segments(runs: list[list[Stretch]], period: float) -> list[tuple[float, list[list[tuple[int, Stretch]]]]]:
    """Each segment's start, and each wire's runs in it with their first samples."""
    segments: list[tuple[float, list[list[tuple[int, Stretch]]]]] = []
    epoch = -1
    end = 0.0
    since = 0.0
    for wire, run in sorted(((wire, run) for wire, own in enumerate(runs) for run in own), key=lambda x: x[1][:2]):
        gap = run.start_us - end
        if run.epoch != epoch or gap > BRIEF_US or (gap > JITTER_US and end - since > SHORT_US):
            segments.append((run.start_us, [[] for _ in runs]))
            epoch = run.epoch
            end = run.start_us
            since = run.start_us
        elif gap > JITTER_US:
            since = run.start_us
        segments[-1][1][wire].append((round((run.start_us - segments[-1][0]) / period), run))
        end = max(end, _last_us(run) + (run.length - (len(run.records) - 1) * RECORD_SAMPLES) * period)
    return segments


class _Segment(BaseRecordingSegment):
    """Where a wire has no record, it holds its last value, which the sorter sees as a gap."""

    def __init__(
        self, rate: float, start: float, placed: list[list[tuple[int, Stretch]]], inverted: list[bool]
    ) -> None:
        super().__init__(sampling_frequency=rate, t_start=start)
        self.placed = placed
        self.inverted = inverted
        self.length = max(first + run.length for own in placed for first, run in own)

    def get_num_samples(self) -> int:
        return self.length

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> Array:
        wires = np.arange(len(self.placed))[slice(None) if channel_indices is None else channel_indices]
        traces = np.zeros((len(wires), end_frame - start_frame), np.int16)
        for row, wire in zip(traces, wires):
            own = self.placed[wire]
            at = start_frame
            index = max(0, bisect_right(own, at, key=lambda item: item[0]) - 1)
            while own and at < end_frame:
                first, run = own[index]
                index = index + 1
                stop = min(end_frame, own[index][0]) if index < len(own) else end_frame
                row[at - start_frame : stop - start_frame] = _samples(run, at - first, stop - first)
                at = stop
            if self.inverted[wire]:
                np.negative(np.maximum(row, -32767), out=row)
        return traces.T


def _samples(run: Stretch, start: int, stop: int) -> Array:
    """Beyond its ends, a run repeats its first and last sample."""
    low, high = (min(max(place, 0), run.length - 1) for place in (start, max(start, stop - 1)))
    samples = run.records["samples"][low // RECORD_SAMPLES : high // RECORD_SAMPLES + 1].ravel()[
        low % RECORD_SAMPLES :
    ][: high + 1 - low]
    if len(samples) == stop - start:
        return samples
    return samples[np.clip(np.arange(start, stop) - low, 0, high - low)]


def is_data(path: Path) -> bool:
    return path.suffix.lower() == ".ncs"


def offer(path: Path) -> Offer:
    """A file stands for its folder, because each wire has its own. Wires of one rate are a stream."""
    files = files_below(path if path.is_dir() else path.parent, is_data, 0) or files_below(path, is_data)
    only_one(path, [file.parent for file in files])
    wires = sorted(map(Wire.read, files), key=lambda wire: (natural(wire.name), natural(wire.path.stem)))
    rates = {wire.rate for wire in wires if len(wire.records)}
    if not rates:
        raise ValueError("its .ncs files hold headers, and no samples.")
    named = next((f"{wire.rate:g} Hz" for wire in wires if wire.path == path), None)
    return Offer({f"{rate:g} Hz": partial(_open, wires, rate) for rate in sorted(rates)}, named)


def _open(wires: list[Wire], rate: float) -> Stream:
    full = [wire for wire in wires if wire.rate == rate and len(wire.records)]
    recording = NeuralynxRecording([str(wire.path.absolute()) for wire in full])
    present = {wire.name for wire in full}
    elsewhere = {wire.name for wire in wires if len(wire.records)}
    names = {wire.name: wire.name for wire in wires if wire.name in present or wire.name not in elsewhere}
    return Stream(recording, [wire.path for wire in full], names, {name: "empty" for name in names.keys() - present})
