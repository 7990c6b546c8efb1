"""Joins and parts recordings as the rig's clock says, and keeps that clock."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment, append_recordings, concatenate_recordings

from ..._kernels import Array

RATE_TOLERANCE_HZ = 1.0  # between the files of one stream, which a calibration may tell apart


class ClockedRecording(BaseRecording):
    """Another recording, whose segments start at these seconds. Unlike ``shift_times``, this survives a dump."""

    def __init__(self, recording: BaseRecording, t_starts: Sequence[float]) -> None:
        super().__init__(recording.sampling_frequency, recording.channel_ids, recording.get_dtype())
        recording.copy_metadata(self)
        for index, start in enumerate(t_starts):
            self.add_recording_segment(_Segment(recording, index, start))
        self._kwargs = {"recording": recording, "t_starts": list(map(float, t_starts))}


class _Segment(BaseRecordingSegment):
    def __init__(self, recording: BaseRecording, index: int, start: float) -> None:
        super().__init__(sampling_frequency=recording.sampling_frequency, t_start=start)
        self.source = recording._recording_segments[index]

    def get_num_samples(self) -> int:
        return int(self.source.get_num_samples())

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> Any:
        return self.source.get_traces(start_frame, end_frame, channel_indices)


def runs_of(numbers: Array) -> list[tuple[int, int]]:
    """Where each unbroken run of sample ``numbers`` begins, and with which. Only a broken file is read through."""
    if int(numbers[-1]) - int(numbers[0]) == len(numbers) - 1:
        return [(0, int(numbers[0]))]
    starts = [0]
    step = 1 << 22
    for at in range(0, len(numbers), step):
        starts += (at + 1 + np.flatnonzero(np.diff(numbers[at : at + step + 1]) != 1)).tolist()
    return [(start, int(numbers[start])) for start in starts]


def on_clock(parts: Sequence[tuple[BaseRecording, list[tuple[int, int]]]]) -> BaseRecording:
    """Each part has one segment, and its ``runs_of``. A segment lasts for as long as the sample numbers run on."""
    segments: list[list[BaseRecording]] = []
    starts = []
    expected = None
    first = parts[0][0]
    for recording, runs in parts:
        if recording.channel_ids.tolist() != first.channel_ids.tolist():
            raise ValueError("its files do not all hold the same channels. Name them one at a time.")
        if abs(recording.sampling_frequency - first.sampling_frequency) > RATE_TOLERANCE_HZ:
            raise ValueError("its files do not all have the same sampling rate. Name them one at a time.")
        for (start, number), (stop, _) in zip(runs, [*runs[1:], (recording.get_num_samples(), 0)]):
            if number != expected:
                segments.append([])
                starts.append(number / recording.sampling_frequency)
            segments[-1].append(recording.frame_slice(start, stop) if len(runs) > 1 else recording)
            expected = number + stop - start
    close = {"sampling_frequency_max_diff": 2 * RATE_TOLERANCE_HZ}
    joined = [pieces[0] if len(pieces) == 1 else concatenate_recordings(pieces, **close) for pieces in segments]
    return ClockedRecording(joined[0] if len(joined) == 1 else append_recordings(joined, **close), starts)
