"""Writes a folder for Phy, in which the clusters have the sorting's own ids."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import spikeinterface.core as si
from spikeinterface.exporters import export_to_phy
from spikeinterface.preprocessing import astype, clip

from .analysis import WithoutNan, analyse, band_passed
from .tables import as_text

GROUPS = ("good", "mua", "noise")
COMPONENTS = 3  # for each channel, as Phy's feature view shows them
#: SpikeInterface reads Phy's groups as "quality", and would put a column of that name in their place.
VERDICT = "nss_quality"


def write_phy(sorting: Any, recording: Any, folder: Path) -> None:
    """Phy knows of one segment only, so they are laid end to end, and the rig's time goes with each spike."""
    spikes, segments = sorting.to_spike_vector().copy(), range(recording.get_num_segments())
    samples = [spikes["sample_index"][spikes["segment_index"] == segment] for segment in segments]
    seconds = np.concatenate([recording.sample_index_to_time(samples[segment], segment) for segment in segments])
    spikes["sample_index"] += np.cumsum([0, *map(recording.get_num_samples, segments)])[spikes["segment_index"]]
    spikes["segment_index"] = 0
    joined = si.NumpySorting(spikes, sorting.sampling_frequency, sorting.unit_ids)
    for name in sorting.get_property_keys():
        joined.set_property(VERDICT if name == "quality" else name, as_text(sorting.get_property(name)))
    analysis = analyse(joined, si.concatenate_recordings([_filtered(recording)]), waveforms=True)
    analysis.compute("principal_components", n_components=COMPONENTS, mode="by_channel_global", whiten=False)
    columns = [name for name in joined.get_property_keys() if name != "group"]  # there, it is channel_group
    export_to_phy(analysis, folder, additional_properties=columns, use_relative_path=True, verbose=False)
    np.save(folder / "spike_rig_seconds.npy", seconds)
    groups = recording.get_property("group")
    shanks = np.zeros(recording.get_num_channels()) if groups is None else np.unique(groups, return_inverse=True)[1]
    np.save(folder / "channel_shanks.npy", shanks.astype(np.int32))
    if (quality := sorting.get_property("quality")) is not None:
        labels = pd.DataFrame({"group": np.where(np.isin(quality, GROUPS), quality, "unsorted")})
        labels.to_csv(folder / "cluster_group.tsv", sep="\t", index_label="cluster_id")
    _renumber(folder, sorting.unit_ids)


def _filtered(recording: Any) -> Any:
    """In samples no wider than the raw ones."""
    if recording.dtype.kind == "f":
        return band_passed(WithoutNan(recording))
    limits = np.iinfo(f"i{min(recording.dtype.itemsize, 2)}")
    filtered = band_passed(recording)
    return filtered if recording.dtype.itemsize > 2 else astype(clip(filtered, limits.min, limits.max), limits.dtype)


def _renumber(folder: Path, ids: Any) -> None:
    """SpikeInterface numbers the clusters from 0. Its column of true ids would rename those that Phy makes later."""
    (folder / "cluster_si_unit_ids.tsv").unlink()
    np.save(folder / "spike_clusters.npy", ids[np.load(folder / "spike_clusters.npy")].astype(np.int32))
    for path in folder.glob("cluster_*.tsv"):
        table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
        table.assign(cluster_id=ids[table["cluster_id"].astype(int)]).to_csv(path, sep="\t", index=False)
