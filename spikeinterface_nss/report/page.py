"""Writes the report: one HTML file that needs no network."""

from pathlib import Path

import numpy as np

from .._kernels import Array
from ..diagnostics.explanations import explain_unexplained
from ..diagnostics.unexplained import note_unexplained
from ..engine.model import Model
from ..readers.streams import names_of
from ..sorter import NSSSorter
from ..storage.container import atomic_write
from ..storage.folder import OUTPUT_FOLDER
from ..storage.result import Result
from .browser import page_of
from .contents import contents
from .run import SortedRun


def open_run(folder: Path) -> SortedRun:
    result = Result.load(folder)
    recording = NSSSorter.load_recording_from_folder(folder)
    try:
        model = Model.load(folder)
    except FileNotFoundError:
        return SortedRun(result, None)
    if result.channels is not None:
        recording = recording and recording.select_channels(recording.channel_ids[result.channels])
        result.units["peak_channel"] = np.searchsorted(result.channels, result.units["peak_channel"])
    if recording is None:
        return SortedRun(result, model, channel_names=[str(channel) for channel in result.channels or []])

    def read(segment: int, start: int, stop: int) -> Array:
        return model.intake.scaled(recording.get_traces(segment, start, stop))

    spans = [(segment, 0, length) for segment, length in enumerate(result.num_samples)]
    return SortedRun(result, model, read, spans, [str(name) for name in names_of(recording).values()])


def write_report(folder: Path, path: Path, title: str) -> None:
    run = open_run(folder.parent if folder.name == OUTPUT_FOLDER else folder)
    if run.model and run.read and not run.result.large_events:  # an earlier release did not count them
        counts = note_unexplained(run.model, run.result, run.read)
        run.result.warnings += explain_unexplained(run.model, run.result, counts)
    page = page_of(contents(run, title))
    with atomic_write(path) as file:
        file.write(page.encode())
