"""Plexon's ``.plx``. The layouts of its headers are Neo's."""

import warnings
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from neo.rawio import plexonrawio
from numpy.lib.stride_tricks import sliding_window_view

from ..._kernels import Array, kernel
from ...parameters import MIN_RATE_HZ
from .electrode import Electrode, bytes_of, warn_cut_short

NAME = "Plexon"
#: Offline Sorter names units a to z.
MAX_UNITS = 26
MAGIC = b"PLEX"
HEADER = np.dtype(plexonrawio.GlobalHeader)
SPIKE_CHANNEL = np.dtype(plexonrawio.DspChannelHeader)
EVENT_CHANNEL = np.dtype(plexonrawio.EventChannelHeader)
SLOW_CHANNEL = np.dtype(plexonrawio.SlowChannelHeader)
BLOCK = np.dtype(plexonrawio.DataBlockHeader)
#: The types of blocks.
SPIKE = 1
EVENT = 4
CONTINUOUS = 5
#: The header counts the spikes of this many units on each channel, the unsorted ones among them.
COUNTED_UNITS = 5
UNIT_OFFSET = 10  # bytes into a block


class Contents(NamedTuple):
    header: Array
    spike_channels: Array
    slow_channels: Array
    start: int  # the byte of the first block


def is_data(path: Path) -> bool:
    return path.suffix.lower() == ".plx"


def _contents(data: Array) -> Contents:
    if data[:4].tobytes() != MAGIC or len(data) < HEADER.itemsize:
        raise ValueError("it does not start with a whole Plexon header")
    header = data[: HEADER.itemsize].view(HEADER)[0]
    counts = [int(header[name]) for name in ("NumDSPChannels", "NumEventChannels", "NumSlowChannels")]
    sizes = np.multiply(counts, [kind.itemsize for kind in (SPIKE_CHANNEL, EVENT_CHANNEL, SLOW_CHANNEL)], dtype="i8")
    ends = (HEADER.itemsize + np.cumsum(sizes)).tolist()
    if min(counts) < 0 or len(data) < ends[-1]:
        raise ValueError("it ends within its header")
    spike_channels = data[HEADER.itemsize : ends[0]].view(SPIKE_CHANNEL)
    return Contents(header, spike_channels, data[ends[1] : ends[2]].view(SLOW_CHANNEL), ends[2])


@kernel
def _walk(words: Array, places: Array) -> tuple[int, int]:
    """Note the word at which each whole block begins, as far as there is room. Returns their count and their end."""
    count = 0
    at = 0
    while at + 8 <= len(words) and words[at] in (SPIKE, EVENT, CONTINUOUS):
        end = at + 8 + int(words[at + 6]) * int(words[at + 7])
        if end > len(words):
            break
        if count < len(places):
            places[count] = at
        count += 1
        at = end
    return count, at


def _blocks(data: Array, start: int) -> tuple[Array, Array, Array, int]:
    """The words after the headers, the place and the head of each block, and the byte at which the last one ends."""
    words = np.asarray(data[start : start + (len(data) - start) // 2 * 2]).view("<u2")
    places = np.empty(_walk(words, np.empty(0, np.int64))[0], np.int64)
    _, end = _walk(words, places)
    heads = sliding_window_view(words, 8)[places].view(BLOCK)[:, 0] if len(places) else np.zeros(0, BLOCK)
    return words, places, heads, start + 2 * end


def has_spike_band(path: Path) -> bool:
    """Whether it also holds a continuous signal that is fast enough for spikes."""
    data = bytes_of(path)
    contents = _contents(data)
    heads = _blocks(data, contents.start)[2]
    fast = contents.slow_channels["Channel"][contents.slow_channels["ADFreq"] >= MIN_RATE_HZ]
    return bool(np.isin(heads["Channel"][heads["Type"] == CONTINUOUS], fast).any())


def read(path: Path) -> list[Electrode]:
    """A spike of a tetrode is a block for each of four channels in a row, all with one timestamp."""
    data = bytes_of(path)
    header, channels, _, start = _contents(data)
    if header["ADFrequency"] <= 0:
        raise ValueError("its header gives no rate for its timestamps")
    words, places, heads, end = _blocks(data, start)
    if end < len(data) - 1 and words[(end - start) // 2] not in (SPIKE, EVENT, CONTINUOUS):
        message = f"{path} is damaged at byte {end}, so its last {1 - end / len(data):.0%} could not be read."
        warnings.warn(message, stacklevel=2)
    elif end < len(data):
        warn_cut_short(path)
    length = int(header["NumPointsWave"])
    is_spike = (
        (heads["Type"] == SPIKE) & (heads["NumberOfWaveforms"] > 0) & (heads["NumberOfWordsInWaveform"] == length)
    )
    places = places[is_spike]
    heads = heads[is_spike]
    ticks = heads["UpperByteOf5ByteTimestamp"].astype(np.int64) << 32 | heads["TimeStamp"]
    wires = _wires_of(header)
    described = {int(channel["Channel"]): channel for channel in channels}

    electrodes = []
    for index in np.unique((heads["Channel"].astype(np.int64) - 1) // wires).tolist():
        numbers = range(index * wires + 1, (index + 1) * wires + 1)
        by_wire = [np.flatnonzero(heads["Channel"] == number) for number in numbers]
        is_present = np.array([len(rows) > 0 for rows in by_wire])
        rows = _together([rows for rows in by_wire if len(rows)], ticks)
        waveforms = np.zeros((len(rows), length, wires), np.int16)
        waveforms[..., is_present] = sliding_window_view(words.view("<i2"), length)[places[rows] + 8].transpose(0, 2, 1)
        about = [described.get(number, np.zeros(1, SPIKE_CHANNEL)[0]) for number in numbers]
        electrode = Electrode(
            path,
            trial=path.stem,
            label=index + 1,
            names=[own["Name"].split(b"\0")[0].decode("latin-1") or str(number) for own, number in zip(about, numbers)],
            rate=float(header["WaveformFreq"] or header["ADFrequency"]),
            times_s=ticks[rows[:, 0]] / float(header["ADFrequency"]),
            waveforms=waveforms,
            gains_uv=_gains(header, np.array([own["Gain"] for own in about])),
            clusters=heads["Unit"][rows[:, 0]].astype(np.int16).clip(0).astype(np.int64),
            cluster_offsets=start + 2 * places[rows] + UNIT_OFFSET,
        )
        electrodes.append(electrode)
    return electrodes


def _wires_of(header: Array) -> int:
    wires = int(header["DataTrodalness"]) if header["Version"] >= 103 else 1
    return wires if wires in (2, 4) else 1


def _together(by_wire: list[Array], ticks: Array) -> Array:
    """(spikes, wires): the blocks of those spikes that all wires have."""
    if len(by_wire) == 1:
        return by_wire[0][:, None]
    common = reduce(np.intersect1d, [ticks[rows] for rows in by_wire])
    return np.column_stack([rows[np.intersect1d(ticks[rows], common, return_indices=True)[1]] for rows in by_wire])


def _gains(header: Array, gains: Array) -> Array | None:
    version = header["Version"]
    range_mv = float(header["SpikeMaxMagnitudeMV"]) if version >= 103 else 3000.0
    bits = int(header["BitsPerSpikeSample"]) if version >= 103 else 12
    gains = gains * (float(header["SpikePreAmpGain"]) if version >= 105 else 1000.0)
    return 1e3 * range_mv / 2.0 ** (bits - 1) / gains if range_mv and bits and gains.all() else None


def set_units(data: Array, electrode: Electrode, numbers: Array) -> None:
    """In the bytes of a copy of its file, whose header counts the spikes of each unit."""
    assert electrode.cluster_offsets is not None
    data[electrode.cluster_offsets] = numbers[:, None]
    data[electrode.cluster_offsets + 1] = 0
    header, channels, *_ = _contents(data)
    counts = np.bincount(numbers, minlength=COUNTED_UNITS)[:COUNTED_UNITS]
    for offset in electrode.cluster_offsets[:1].ravel().tolist():
        channel = int(data[offset - UNIT_OFFSET :][: BLOCK.itemsize].view(BLOCK)[0]["Channel"])
        channels["NUnits"][channels["Channel"] == channel] = numbers.max(initial=0)
        for name in "TSCounts", "WFCounts":
            header[name].reshape(-1, COUNTED_UNITS)[channel : channel + 1] = counts
