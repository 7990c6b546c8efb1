"""Turns what a user says of stimuli into rows of a segment, a start and a stop, in samples."""

import numbers
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording

from .._kernels import Array
from ..storage.ttl import Line, as_line, pulses_of
from .origin import origin_of
from .recordings import open_stream
from .tables import Row, Table, read_numeric
from .ttl import find_line, read_edges

#: A column is known by one of these words in its name. An earlier one counts first.
STARTS = ("start", "starts", "onset", "onsets", "begin", "rise", "rising", "on", "time", "times", "timestamp", "t")
STOPS = ("stop", "stops", "end", "ends", "offset", "offsets", "fall", "falling", "off")
DURATIONS = ("duration", "durations", "dur", "length", "width", "pulsewidth")
#: Seconds in the unit that another word may name.
UNITS = dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3) | dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e-6)
SAMPLES = ("sample", "samples", "frame", "frames")
ADVICE = "Name them start_s and stop_s, or start_s and duration_ms."


class Times(NamedTuple):
    rows_s: Array  # (stimuli, 2): start and stop
    were_samples: bool = False  # then they count from the recording's first sample, and not on the rig's clock


def line_of(given: Any) -> Line | None:
    is_number = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    return as_line(str(given)) if is_number or isinstance(given, str) else None


def plain_form(given: Any, recording: BaseRecording) -> Any:
    """As JSON can hold it: None, a line's name, a file's path, or rows of seconds."""
    if given is None or line_of(given):
        return given if given is None else str(given)
    if isinstance(given, str | os.PathLike):
        return os.path.abspath(given)
    if isinstance(given, pd.DataFrame):
        rows = [Row(line, list(map(str, cells))) for line, cells in enumerate(given.itertuples(index=False), 1)]
        header = [name for name in given.columns if isinstance(name, str)]
        times = _times_in(Table(Path("stimuli"), ",", header, rows), recording.sampling_frequency)
        if not times.were_samples:
            return times.rows_s.tolist()
        placed = _placed(times, recording, _lengths_of(recording))
        return [[recording.sample_index_to_time(at, segment) for at in span] for segment, *span in placed.tolist()]
    return _as_rows(given, "stimuli").tolist()


def stimuli_of(given: Any, recording: BaseRecording, edges: Array | None = None) -> Array:
    """(stimuli, 3), in order. Without the ``edges``, a line is looked for beside the recording's files."""
    lengths = _lengths_of(recording)
    line = line_of(given)
    if line:
        option = "stimuli=" if edges is None else "--stimuli"
        edges = _edges_beside(recording, line) if edges is None else edges
        return pulses_of(edges, find_line(edges, line, option), lengths)
    given = plain_form(given, recording)
    times = _read(Path(given), recording) if isinstance(given, str) else Times(_as_rows(given, "stimuli"))
    return _placed(times, recording, lengths)


def describe_stimuli(stimuli: Array, recording: BaseRecording) -> str:
    shortest_ms, longest_ms = np.quantile(np.ptp(stimuli[:, 1:], axis=1), [0, 1]) * 1e3 / recording.sampling_frequency
    first_s, last_s = (
        recording.sample_index_to_time(start, segment) for segment, start, _ in stimuli[[0, -1]].tolist()
    )
    return f"{len(stimuli)}, of {shortest_ms:.1f} to {longest_ms:.1f} ms, from {first_s:.3f} to {last_s:.3f} s"


def _lengths_of(recording: BaseRecording) -> list[int]:
    return [int(recording.get_num_samples(segment)) for segment in range(recording.get_num_segments())]


def _edges_beside(recording: BaseRecording, line: Line) -> Array:
    origin = origin_of(recording)
    for place in (Path(origin.path), *Path(origin.path).parents[:4]) if origin else ():
        try:
            stream = open_stream(place)
        except ValueError:
            break
        if _lengths_of(stream.recording) == _lengths_of(recording):
            return read_edges(stream, [line])
    raise ValueError("stimuli= names a TTL line, and this recording is not the whole of a rig's files. Give the times.")


def _read(path: Path, recording: BaseRecording) -> Times:
    if path.suffix.lower() != ".npy" or not path.is_file():
        return _times_in(read_numeric(path), recording.sampling_frequency)
    try:
        return Times(_as_rows(np.load(path, allow_pickle=False), str(path)))
    except EOFError:
        raise ValueError(f"{path} is empty or cut short.") from None


def _as_rows(given: Any, name: str) -> Array:
    """(stimuli, 2) in seconds. A start alone is its own stop."""
    try:
        times_s = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        times_s = np.zeros(())
    times_s = times_s[:, None] if times_s.ndim == 1 else times_s
    if times_s.ndim != 2 or times_s.shape[1] not in (1, 2) or not len(times_s) or not np.isfinite(times_s).all():
        raise ValueError(f"{name} must have rows of a start and a stop in seconds, or only starts, and one at least.")
    times_s = times_s[:, [0, -1]]
    if (times_s[:, 1] < times_s[:, 0]).any():
        start_s, stop_s = times_s[times_s[:, 1] < times_s[:, 0]][0]
        raise ValueError(
            f"{name} has a stimulus that starts at {start_s:g} s and stops before, at {stop_s:g} s. {ADVICE}"
        )
    return times_s


def _times_in(table: Table, rate: float) -> Times:
    width = max((len(row.cells) for row in table.rows), default=0)
    names = [re.findall(r"[A-ZµΜ]?[a-zµμ]+|[A-Z]+", name) for name in table.header]
    words = [{word.lower() for word in name} for name in names]
    taken: list[int] = []

    def column_of(wanted: tuple[str, ...]) -> int | None:
        found = (column for word in wanted for column, own in enumerate(words) if word in own and column not in taken)
        column = next(found, None)
        taken.extend([] if column is None else [column])
        return column

    durations, stops, starts = column_of(DURATIONS), column_of(STOPS), column_of(STARTS)
    if (not table.header and width <= 2) or (width == 1 and not taken):
        words = [*words, set(), set()]
        starts, stops = 0, (1 if width == 2 else None)
    if starts is None:
        raise ValueError(f"{table.path} has {width} columns, and none is named as that of the starts. {ADVICE}")

    def seconds(column: int) -> Array:
        if words[column] & set(SAMPLES):
            return np.array([table.whole_number(row, column) for row in table.rows]) / rate
        unit_s = next((UNITS[word] for word in words[column] if word in UNITS), 1.0)
        if unit_s < 1:
            table.check_commas(column)
        return np.array([table.number(row, column) for row in table.rows]) * unit_s

    if stops is None and durations is None and width > 1:
        warnings.warn(f"{table.path} has no column of stops or durations, so only its starts are used.", stacklevel=2)
    starts_s = seconds(starts)
    stops_s = seconds(stops) if stops is not None else starts_s + (0.0 if durations is None else seconds(durations))
    return Times(_as_rows(np.c_[starts_s, stops_s], str(table.path)), bool(words[starts] & set(SAMPLES)))


def _spans_of(recording: BaseRecording, were_samples: bool) -> Array:
    """(segments, 2): the seconds of each one's first and last sample. Samples count with the segments end to end."""
    segments = range(recording.get_num_segments())
    if not were_samples:
        return np.array([[recording.get_start_time(segment), recording.get_end_time(segment)] for segment in segments])
    ends = np.cumsum([0, *map(recording.get_num_samples, segments)], dtype=np.int64)
    return np.c_[ends[:-1], ends[1:] - 1] / recording.sampling_frequency


def _placed(times: Times, recording: BaseRecording, lengths: list[int]) -> Array:
    times_s = np.unique(times.rows_s, axis=0)
    num_overlapping = np.count_nonzero(times_s[1:, 0] < times_s[:-1, 1])
    if num_overlapping:
        message = f"{num_overlapping} stimuli start before the last has stopped. Are their lengths in seconds? {ADVICE}"
        warnings.warn(message, stacklevel=2)
    spans_s = _spans_of(recording, times.were_samples)
    is_inside = (times_s[:, :1] >= spans_s[:, 0]) & (times_s[:, :1] <= spans_s[:, 1])
    if (is_inside.sum(axis=1) > 1).any():
        raise ValueError(
            "The clocks of the recording's segments overlap, so a time names no one sample. Sort them apart."
        )
    num_outside = np.count_nonzero(~is_inside.any(axis=1))
    if num_outside:
        message = (
            f"{num_outside} of the {len(times_s)} stimuli lie outside the recording. Their times run from "
            f"{times_s[0, 0]:.3f} to {times_s[-1, 0]:.3f} s, and must be seconds on the rig's clock, which runs from "
            f"{spans_s[0, 0]:.3f} to {spans_s[-1, 1]:.3f} s."
        )
        if num_outside == len(times_s):
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)
    found = []
    for segment, length in enumerate(lengths):
        own_s = times_s[is_inside[:, segment]]
        if recording.has_time_vector(segment) and not times.were_samples:
            samples = recording.get_times(segment).searchsorted(own_s)
        else:
            samples = np.rint((own_s - spans_s[segment, 0]) * recording.sampling_frequency).clip(0, length)
        found.append(np.c_[np.full(len(own_s), segment), samples].astype(np.int64))
    return np.concatenate(found)
