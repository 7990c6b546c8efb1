"""Hands a sorting on: to Phy, to a SortingAnalyzer, to NWB and to CSV."""

import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import spikeinterface.core as si

from ..readers.probes import with_some_probe
from ..sorter import NSSSorter, sorting_of
from ..storage.result import Result
from .analysis import analyse, band_passed, quiet_jobs
from .phy import write_phy
from .tables import write_csv

NAMES = {"csv": "csv", "nwb": "sorting.nwb", "analyzer": "analyzer", "phy": "phy"}


def export_folder(source: Path, target: Path, **kinds: Any) -> list[Path]:
    """Export the sorter folder ``source`` into ``target``. ``kinds`` are as for `export_sorting`."""
    for kind, name in NAMES.items():
        if kinds.get(kind) and (target / name).exists():
            raise FileExistsError(f"{target / name} already exists, and may hold your work. Name a new folder with -o.")
    result, recording = Result.load(source), NSSSorter.load_recording_from_folder(source)
    if recording is None and (kinds.get("phy") or kinds.get("analyzer")):
        raise ValueError(
            f"--phy and --analyzer need the signal, and {source} has none: its recording has moved, or it is of a live "
            "run. --csv and --nwb need none."
        )
    target.mkdir(parents=True, exist_ok=True)
    return export_sorting(sorting_of(result), _clock_of(result) if recording is None else recording, target, **kinds)


def _clock_of(result: Result) -> Any:
    """A recording that has the result's times and channels, and whose samples take no memory."""
    count = 1 + int(max(result.units["peak_channel"].max(initial=0), *(result.channels or [0])))
    traces = [np.broadcast_to(np.int16(0), (length, count)) for length in result.num_samples]
    return si.NumpyRecording(traces, result.sampling_frequency, t_starts=result.start_times_s or None)


def export_sorting(
    sorting: Any,
    recording: Any,
    folder: Path,
    *,
    phy: bool,
    analyzer: bool,
    nwb: dict[str, Any] | None = None,
    csv: bool = False,
) -> list[Path]:
    """``nwb`` is the metadata for that export, or None for no such export."""
    if not sorting.get_num_units():
        warnings.warn("Nothing was exported, because there are no units.", stacklevel=2)
        return []
    written: list[Path] = []
    if csv:
        with _whole(folder / NAMES["csv"], written) as partial:
            write_csv(sorting, recording, partial)
    if nwb is not None:
        from .nwb import write_nwb

        with _whole(folder / NAMES["nwb"], written) as partial:
            write_nwb(sorting, recording, partial, nwb)
    with quiet_jobs():
        placed = with_some_probe(recording)
        if analyzer:
            with _whole(folder / NAMES["analyzer"], written) as partial:
                analyse(sorting, band_passed(placed)).save_as(format="binary_folder", folder=partial)
        if phy:
            with _whole(folder / NAMES["phy"], written) as partial:
                write_phy(sorting, placed, partial)
    return written


def forget_partials(folder: Path) -> None:
    """Those of exports that a kill cut short."""
    for name in NAMES.values():
        for path in folder.glob(f".{'[0-9a-f]' * 8}.{name}"):
            _remove(path)


@contextmanager
def _whole(path: Path, written: list[Path]) -> Iterator[Path]:
    """A file or folder that gets its name only once it is complete."""
    partial = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield partial
        written.append(partial.rename(path))
    finally:
        _remove(partial)


def _remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
