"""Turns what a user says of stimuli into rows of a segment, a start and a stop, in samples."""

import numbers
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording

from .._kernels import Array
from ..storage.ttl import Line, as_line, pulses_of
from .origin import origin_of
from .recordings import open_stream
from .tables import Row, Table, plain, read_numeric
from .ttl import find_line, read_edges

#: The words that a column's name may begin with.
STARTS = ("start", "onset", "begin", "rise", "rising", "on", "time", "timestamp", "t")
STOPS = ("stop", "end", "offset", "fall", "falling", "off")
DURATIONS = ("duration", "dur", "length", "width", "pulsewidth")
#: Words that may come before or after those, and say nothing.
PREFIXES = ("", "stim", "stimulus", "pulse", "light", "laser", "t", "time")
FILLERS = ("", "time", "times", "s", "in", "timein")
#: Seconds in the unit that a name may end with. None stands for samples.
UNITS: dict[str, float | None] = dict.fromkeys(("", "s", "sec", "secs", "seconds"), 1.0)
UNITS |= dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3)
UNITS |= dict.fromkeys(("us", "µs", "μs", "microseconds"), 1e-6)
UNITS |= dict.fromkeys(("sample", "samples", "sampleindex", "frame", "frames"))
ADVICE = "Name them start_s and stop_s, or start_s and duration_ms."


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
        header = [plain(name) for name in given.columns if isinstance(name, str)]
        return _times_in(Table(Path("stimuli"), header, rows), recording).tolist()
    return _as_rows(given, "stimuli").tolist()


def stimuli_of(given: Any, recording: BaseRecording, edges: Array | None = None) -> Array:
    """(stimuli, 3), in order. Without the ``edges``, a line is looked for beside the recording's files."""
    lengths = [int(recording.get_num_samples(segment)) for segment in range(recording.get_num_segments())]
    line = line_of(given)
    if line:
        option = "stimuli=" if edges is None else "--stimuli"
        edges = _edges_beside(recording, lengths) if edges is None else edges
        return pulses_of(edges, find_line(edges, line, option), lengths)
    given = plain_form(given, recording)
    times_s = _read(Path(given), recording) if isinstance(given, str) else _as_rows(given, "stimuli")
    return _placed(np.unique(times_s, axis=0), recording, lengths)


def _edges_beside(recording: BaseRecording, lengths: list[int]) -> Array:
    origin = origin_of(recording)
    for place in (Path(origin.path), *Path(origin.path).parents[:4]) if origin else ():
        try:
            stream = open_stream(place)
        except ValueError:
            break
        found = stream.recording
        if [found.get_num_samples(segment) for segment in range(found.get_num_segments())] == lengths:
            return read_edges(stream)
    raise ValueError("stimuli= names a TTL line, and this recording is not the whole of a rig's files. Give the times.")


def _read(path: Path, recording: BaseRecording) -> Array:
    if path.suffix.lower() == ".npy" and path.is_file():
        return _as_rows(np.load(path, allow_pickle=False), str(path))
    return _times_in(read_numeric(path), recording)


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


def _times_in(table: Table, recording: BaseRecording) -> Array:
    rate = recording.sampling_frequency
    if not table.header:
        width = max((len(row.cells) for row in table.rows), default=0)
        if width > 2:
            raise ValueError(f"{table.path} has {width} columns and no header. {ADVICE}")
        table = table._replace(header=["start", "stop"][:width])

    def seconds(words: tuple[str, ...]) -> tuple[Array, bool] | None:
        """And whether they were samples."""
        names = {a + word + b + unit: unit for word in words for a in PREFIXES for b in FILLERS for unit in UNITS}
        column = table.column(*(name for name in names if name in table.header))
        if column is None:
            return None
        unit = UNITS[next(unit for name, unit in names.items() if name == table.header[column])]
        return np.array([table.number(row, column) for row in table.rows]) * (unit or 1 / rate), unit is None

    starts, stops, durations = seconds(STARTS), seconds(STOPS), seconds(DURATIONS)
    if starts is None:
        raise ValueError(f"{table.path} has no column of starts among {', '.join(table.header)}. {ADVICE}")
    starts_s = _on_clock(*starts, recording)
    stops_s = _on_clock(*stops, recording) if stops else starts_s + (durations[0] if durations else 0.0)
    if not stops and not durations and len(table.header) > 1:
        warnings.warn(f"{table.path} has no column of stops or durations, so only its starts are used.", stacklevel=2)
    return _as_rows(np.c_[starts_s, stops_s], str(table.path))


def _on_clock(times_s: Array, were_samples: bool, recording: BaseRecording) -> Array:
    """Samples count from the recording's first, with its segments end to end."""
    if not were_samples:
        return times_s
    segments = range(recording.get_num_segments())
    firsts_s = np.cumsum([0, *map(recording.get_num_samples, segments)], dtype="i8")[:-1] / recording.sampling_frequency
    shifts_s = np.array([recording.get_start_time(segment) for segment in segments]) - firsts_s
    return times_s + shifts_s[(firsts_s.searchsorted(times_s, "right") - 1).clip(0)]


def _placed(times_s: Array, recording: BaseRecording, lengths: list[int]) -> Array:
    spans_s = np.array(
        [[recording.get_start_time(index), recording.get_end_time(index)] for index in range(len(lengths))]
    )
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
        if recording.has_time_vector(segment):
            samples = recording.get_times(segment).searchsorted(own_s)
        else:
            samples = np.rint((own_s - spans_s[segment, 0]) * recording.sampling_frequency).clip(0, length)
        found.append(np.c_[np.full(len(own_s), segment), samples].astype(np.int64))
    return np.concatenate(found)
