"""Hands a sorting on: to Phy, to a SortingAnalyzer, and to NWB."""

import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import spikeinterface.core as si
from spikeinterface.exporters import export_to_phy

from ..readers.probes import with_some_probe
from .analysis import WithoutNan, analyse, band_passed, quiet_jobs

PHY_GROUPS = ("good", "mua", "noise")
COMPONENTS = 3  # for each channel, as Phy's feature view shows them


def export_sorting(
    sorting: Any, recording: Any, folder: Path, *, phy: bool, analyzer: bool, nwb: dict[str, Any] | None = None
) -> list[Path]:
    """``nwb`` is the metadata for that export, or None for no such export."""
    if not sorting.get_num_units():
        warnings.warn("Nothing was exported, because there are no units.", stacklevel=2)
        return []
    written: list[Path] = []
    if nwb is not None:
        from .nwb import write_nwb

        with _whole(folder / "sorting.nwb", written) as partial:
            write_nwb(sorting, recording, partial, nwb)
    with quiet_jobs():
        placed = with_some_probe(recording)
        if analyzer:
            with _whole(folder / "analyzer", written) as partial:
                analyse(sorting, band_passed(placed)).save_as(format="binary_folder", folder=partial)
        if phy:
            with _whole(folder / "phy", written) as partial:
                _write_phy(sorting, band_passed(WithoutNan(placed) if placed.dtype.kind == "f" else placed), partial)
    return written


@contextmanager
def _whole(path: Path, written: list[Path]) -> Iterator[Path]:
    """A file or folder that gets its name only once it is complete."""
    partial = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield partial
        written.append(partial.rename(path))
    finally:
        shutil.rmtree(partial) if partial.is_dir() else partial.unlink(missing_ok=True)


def _as_text(cell: str) -> str:
    """A spreadsheet would run it, if it began like a formula."""
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + cell


def _write_phy(sorting: Any, filtered: Any, folder: Path) -> None:
    """Phy knows of one segment only, so they are laid end to end, and the rig's time goes with each spike."""
    spikes, segments = sorting.to_spike_vector().copy(), range(filtered.get_num_segments())
    samples = [spikes["sample_index"][spikes["segment_index"] == segment] for segment in segments]
    seconds = np.concatenate([filtered.sample_index_to_time(samples[segment], segment) for segment in segments])
    spikes["sample_index"] += np.cumsum([0, *map(filtered.get_num_samples, segments)])[spikes["segment_index"]]
    spikes["segment_index"] = 0
    joined = si.NumpySorting(spikes, sorting.sampling_frequency, sorting.unit_ids)
    sorting.copy_metadata(joined)
    for name in joined.get_property_keys():
        if (values := joined.get_property(name)).dtype.kind in "UO":
            joined.delete_property(name)
            joined.set_property(name, np.array([_as_text(str(value)) for value in values]))
    analysis = analyse(joined, si.concatenate_recordings([filtered]), waveforms=True)
    analysis.compute("principal_components", n_components=COMPONENTS, mode="by_channel_global", whiten=False)
    columns = [name for name in sorting.get_property_keys() if name != "group"]  # there, it is channel_group
    export_to_phy(analysis, folder, additional_properties=columns, use_relative_path=True, verbose=False)
    np.save(folder / "spike_rig_seconds.npy", seconds)
    if (quality := sorting.get_property("quality")) is not None:
        groups = pd.DataFrame({"group": np.where(np.isin(quality, PHY_GROUPS), quality, "unsorted")})
        groups.to_csv(folder / "cluster_group.tsv", sep="\t", index_label="cluster_id")
