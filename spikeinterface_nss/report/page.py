"""Writes the report: one HTML file that needs no network."""

import os
import warnings
from pathlib import Path

import numpy as np

from .._kernels import Array
from ..diagnostics.explanations import explain_unexplained
from ..diagnostics.unexplained import note_unexplained
from ..engine.model import Model
from ..readers.streams import names_of
from ..sorter import NSSSorter, lengths_of
from ..storage.container import atomic_write
from ..storage.folder import OUTPUT_FOLDER, RECORDING_FILE
from ..storage.result import Result
from .browser import page_of
from .contents import contents
from .run import SortedRun

NO_RECORDING = (
    f"The recording that {RECORDING_FILE} names has moved or changed, so this report shows nothing of the signal. "
    "Put the recording back, and run nss report again."
)
#: A page that lacks this was made with the recording, or by an earlier release.
WITHOUT_SIGNAL = b'"hasSignal":false'


def open_run(folder: Path) -> SortedRun:
    result = Result.load(folder)
    recording = NSSSorter.load_recording_from_folder(folder)
    if recording is not None and not _covers(lengths_of(recording), result.num_samples):
        recording = None
    try:
        model = Model.load(folder)
    except FileNotFoundError:
        return SortedRun(result, None)
    if result.channels is not None:
        recording = recording and recording.select_channels(recording.channel_ids[result.channels])
        result.units["peak_channel"] = np.searchsorted(result.channels, result.units["peak_channel"])
    if recording is None:
        ids = result.channel_ids or range(max(result.channels or [model.num_channels]) + 1)
        names = [str(ids[channel]) for channel in result.channels or range(model.num_channels)]
        return SortedRun(result, model, channel_names=names)

    def read(segment: int, start: int, stop: int) -> Array:
        return model.intake.scaled(recording.get_traces(segment, start, stop))

    spans = [(segment, 0, length) for segment, length in enumerate(result.num_samples)]
    return SortedRun(result, model, read, spans, [str(name) for name in names_of(recording).values()])


def write_report(folder: Path, path: Path, title: str) -> None:
    folder = folder.parent if folder.name == OUTPUT_FOLDER else folder
    run = open_run(folder)
    if run.model and run.read and not run.result.large_events:  # an earlier release did not count them
        counts = note_unexplained(run.model, run.result, run.read)
        run.result.warnings += explain_unexplained(run.model, run.result, counts)
    if run.model and not run.read and (folder / RECORDING_FILE).exists():
        run.result.warnings.append(NO_RECORDING)
        warnings.warn(NO_RECORDING, stacklevel=2)
    page = page_of(contents(run, title))
    if not run.read:
        _keep_if_richer(path)
    with atomic_write(path) as file:
        file.write(page.encode())


def _covers(lengths: list[int], sorted_lengths: list[int]) -> bool:
    """Whether a recording still has all the samples that were sorted."""
    return len(lengths) == len(sorted_lengths) and all(np.greater_equal(lengths, sorted_lengths))


def _keep_if_richer(path: Path) -> None:
    if path.is_file() and WITHOUT_SIGNAL not in path.read_bytes():
        kept = path.with_stem(f"{path.stem}_with_signal")
        os.replace(path, kept)
        warnings.warn(f"The earlier report may show more than the new one, and is kept as {kept}.", stacklevel=3)
