"""Hands a sorting on: to Phy, to a SortingAnalyzer, to NWB and to CSV."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import spikeinterface.core as si

from .._kernels import Array
from ..readers.origin import origin_of
from ..readers.probes import with_some_probe
from ..sorter import NSSSorter, sorting_of
from ..storage.folder import PARAMS_FILE, named_when_whole, remove
from ..storage.result import Origin, Result
from .analysis import analyse, analyse_times, band_passed, quiet_jobs
from .events import events_of
from .page import open_run
from .phy import Known, shapes_of, write_phy
from .run import SortedRun
from .tables import write_csv

NAMES = {"csv": "csv", "nwb": "sorting.nwb", "analyzer": "analyzer", "phy": "phy", "native": "native"}
NO_SIGNAL = (
    "{} has no signal: it is of a live run or of cut spikes, or its recording has moved. So Phy gets the model's "
    "waveforms, with no traces or features, and an analyzer only what follows from spike times."
)


def export_folder(source: Path, target: Path, recording: Any = None, **kinds: Any) -> list[Path]:
    """Export the sorter folder ``source`` into ``target``. ``kinds`` are as for `export_sorting`.

    Its ``recording`` is opened from its files, unless it is given.
    """
    for kind, name in NAMES.items():
        if kinds.get(kind) and (target / name).exists():
            raise FileExistsError(f"{target / name} already exists, and may hold your work. Name a new folder with -o.")
    result = Result.load(source)
    recording = recording or NSSSorter.load_recording_from_folder(source)
    known = None
    sorting = sorting_of(result)
    if recording is None:
        run = open_run(source)
        columns = np.array(result.channels or range(len(run.names)))
        recording = _without_signal(run, columns)
        spikes = result.spikes
        order = np.lexsort((spikes["unit_id"], spikes["sample_index"], spikes["segment_index"]))  # the sorting's
        known = Known(shapes_of(run, columns) if kinds.get("phy") else [], spikes["amplitude"][order])
        if kinds.get("phy") or kinds.get("analyzer"):
            warnings.warn(NO_SIGNAL.format(source), stacklevel=2)
    target.mkdir(parents=True, exist_ok=True)
    return export_sorting(sorting, recording, target, known=known, source=source, **kinds)


def origin_of_folder(folder: Path) -> Origin:
    """A result of version 1 or 2 does not say. The parameters' file is written as a live run begins."""
    origin = Result.load(folder, last=0).origin
    if origin is None and (recording := NSSSorter.load_recording_from_folder(folder)) is not None:
        origin = origin_of(recording)
    return origin or Origin("", min(path.stat().st_mtime for path in (folder, *folder.glob(PARAMS_FILE))))


def _without_signal(run: SortedRun, columns: Array) -> Any:
    """A recording that has the run's times and channels, and whose samples take no memory."""
    result = run.result
    count = int(columns.max()) + 1
    traces = [np.broadcast_to(np.int16(0), (length, count)) for length in result.num_samples]
    starts = [*result.start_times_s, *[0.0] * len(traces)][: len(traces)]
    recording = si.NumpyRecording(traces, result.sampling_frequency, t_starts=starts)
    if result.channel_ids is not None and len(result.channel_ids) == count:
        recording = recording.rename_channels(result.channel_ids)
    groups = np.full(count, -1)
    for index, group in enumerate(run.model.groups if run.model else ()):
        groups[columns[group.channels]] = index
    if run.positions is not None and len(columns) == count:
        recording.set_dummy_probe_from_locations(run.positions)
    recording.set_property("group", groups)
    return recording


def export_sorting(
    sorting: Any,
    recording: Any,
    folder: Path,
    *,
    phy: bool,
    analyzer: bool,
    nwb: dict[str, Any] | None = None,
    csv: bool = False,
    native: bool = False,
    known: Known | None = None,
    source: Path | None = None,
) -> list[Path]:
    """``nwb`` is the metadata for that export, or None for no such export.

    With what is ``known`` of the units, the recording has no signal, and gives only the times and the channels.
    The sorter folder ``source`` tells of gaps, TTL lines, stimuli and triggers.
    """
    if not sorting.get_num_units():
        warnings.warn("Nothing was exported, because there are no units.", stacklevel=2)
        return []
    written: list[Path] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the sorting has given them
        result = Result.load(source) if source else None
    events = events_of(source, result, recording) if source and result and (csv or nwb is not None) else {}
    if csv:
        with _whole(folder / NAMES["csv"], written) as partial:
            write_csv(sorting, recording, partial, events)
    if native and result:
        from .native import write_native

        with _whole(folder / NAMES["native"], written) as partial:
            write_native(result, partial)
    if nwb is not None:
        from .nwb import write_nwb

        with _whole(folder / NAMES["nwb"], written) as partial:
            write_nwb(sorting, recording, partial, nwb, result, events)
    with quiet_jobs():
        placed = with_some_probe(recording)
        if analyzer:
            with _whole(folder / NAMES["analyzer"], written) as partial:
                analysis = analyse(sorting, band_passed(placed)) if known is None else analyse_times(sorting, placed)
                analysis.save_as(format="binary_folder", folder=partial)
        if phy:
            with _whole(folder / NAMES["phy"], written) as partial:
                write_phy(sorting, placed, partial, known)
    return written


def forget_partials(folder: Path) -> None:
    """Those of exports that a kill cut short."""
    for name in NAMES.values():
        for path in folder.glob(f".{'[0-9a-f]' * 8}.{name}"):
            remove(path)


@contextmanager
def _whole(path: Path, written: list[Path]) -> Iterator[Path]:
    with named_when_whole(path) as partial:
        yield partial
    written.append(path)
