"""Files of interleaved int16 frames with a description beside them, whether finished, compressed or still growing."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment, NumpyRecording, read_binary
from spikeinterface.extractors.neuropixels_utils import get_neuropixels_sample_shifts_from_probe

from ..._kernels import Array
from ..streams import DIGITAL, Stream, distinct, other_channels
from .clock import on_clock, runs_of

SAMPLES_FOR_EACH_BREAK = 1000  # sample numbers that break more often than this are no clock
SHORT_S = 0.01


class CompressedRecording(BaseRecording):
    """mtscomp's ``.cbin`` and ``.ch``. SpikeInterface's own reader takes only some probes' files."""

    def __init__(self, file_path: str, index_path: str, sampling_frequency: float, channel_ids: Any = None) -> None:
        import mtscomp

        reader = mtscomp.Reader(n_threads=1)
        reader.open(file_path, index_path)
        if Path(file_path).stat().st_size < reader.chunk_offsets[-1]:
            raise ValueError("it is shorter than its .ch file says.")
        ids = list(range(reader.n_channels)) if channel_ids is None else channel_ids
        if len(ids) != reader.n_channels:
            raise ValueError(f"its .ch file has {reader.n_channels} channels, and its .meta file {len(ids)}.")
        super().__init__(sampling_frequency, ids, reader.dtype)
        self.add_recording_segment(_CompressedSegment(reader, sampling_frequency))
        self._kwargs = dict(
            file_path=file_path, index_path=index_path, sampling_frequency=sampling_frequency, channel_ids=channel_ids
        )


class _CompressedSegment(BaseRecordingSegment):
    def __init__(self, reader: Any, rate: float) -> None:
        super().__init__(sampling_frequency=rate)
        self.reader = reader

    def get_num_samples(self) -> int:
        return int(self.reader.n_samples)

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> Any:
        return self.reader[start_frame:end_frame][:, slice(None) if channel_indices is None else channel_indices]


@dataclass
class Interleaved:
    path: Path
    rate: float
    names: list[str]  # of every column
    others: dict[int, str]  # the columns that the description calls no electrodes, with the reason
    gains_uv: Any = None  # (columns,)
    probe: Any = None  # with a contact for each electrode, in order
    is_aligned: bool = False  # another program has undone the probe's sampling offsets
    index: Path | None = None  # of a compressed file
    declared_bytes: int = 0  # if the description says
    #: The rig's number of each sample that has been written so far; or only of the first.
    numbers: Callable[[], Array] = field(default=lambda: np.zeros(1, np.int64))
    is_finished: Callable[[int], bool] = field(default=lambda size: False)

    def recording(self) -> BaseRecording:
        ids = distinct(self.names)
        path = str(self.path.absolute())
        if self.index is not None:
            return CompressedRecording(path, str(self.index.absolute()), self.rate, ids)
        return read_binary(path, self.rate, "<i2", num_channels=len(ids), channel_ids=ids)

    def without_samples(self) -> Stream:
        bare = NumpyRecording([np.zeros((1, len(self.names)), np.int16)], self.rate)
        return self.described(bare.rename_channels(distinct(self.names)), [self.path])

    def described(self, recording: BaseRecording, files: list[Path]) -> Stream:
        ids = recording.channel_ids.tolist()
        recording.set_property("channel_name", self.names)
        if self.gains_uv is not None:
            recording.set_channel_gains(np.asarray(self.gains_uv, np.float64))
            recording.set_channel_offsets(0.0)
        stream = Stream(recording, files, left_out={ids[column]: why for column, why in self.others.items()})
        if self.probe is None:
            return stream
        stream.leave_out(other_channels(recording))
        contacts = self.probe.get_contact_count()
        if stream.recording.get_num_channels() == contacts + 1:
            stream.leave_out({ids[-1]: DIGITAL})  # a sync word under a plain name
        count = stream.recording.get_num_channels()
        if count != contacts:
            warnings.warn(f"{self.path} has {count} electrodes, and its probe {contacts}. Give --probe.", stacklevel=2)
            return stream
        mode = "by_probe" if self.probe.shank_ids is None else "by_shank"
        stream.recording = stream.recording.set_probe(self.probe, group_mode=mode) or stream.recording
        shifts = None if self.is_aligned else get_neuropixels_sample_shifts_from_probe(self.probe)
        if shifts is not None:
            stream.recording.set_property("inter_sample_shift", shifts)
        return stream


def joined(files: Sequence[Interleaved]) -> Stream:
    """The files of one stream, in order."""
    parts = []
    empty = []
    for file in files:
        if file.index is None and file.path.stat().st_size < 2 * len(file.names):
            empty.append(file.path)
            continue
        numbers = file.numbers()
        recording = file.recording()
        length = recording.get_num_samples()
        lost = max(file.declared_bytes // (2 * len(file.names)), len(numbers)) - length
        if lost > SHORT_S * file.rate:
            warnings.warn(
                f"{file.path} is {lost / file.rate:.3g} s shorter than its description says. It may have been cut "
                f"short in copying; the {length / file.rate:.3g} s that it has are sorted.",
                stacklevel=2,
            )
        numbers = numbers[:length]
        runs = runs_of(numbers) if len(numbers) else [(0, 0)]
        parts.append((recording, runs if len(runs) * SAMPLES_FOR_EACH_BREAK < len(numbers) else runs[:1]))
    if not parts:
        raise ValueError("it holds no samples.")
    places = [None if file.probe is None else file.probe.contact_positions.tolist() for file in files]
    if any(place != places[0] for place in places):
        raise ValueError("its files were recorded from different sites of the probe. Name them one at a time.")
    stream = files[0].described(on_clock(parts), [file.path for file in files if file.path not in empty])
    stream.skipped += [f"{path} (empty)" for path in empty]
    return stream
