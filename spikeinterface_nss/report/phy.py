"""Writes a folder for Phy, in which the clusters have the sorting's own ids."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import spikeinterface.core as si
from scipy.signal import resample
from spikeinterface.exporters import export_to_phy
from spikeinterface.preprocessing import astype, clip

from .._kernels import Array
from ..frontend.whitening import RATE
from ..matching.shapes import LENGTH
from .analysis import WithoutNan, analyse, band_passed
from .clouds import clouds_of
from .run import SortedRun
from .tables import as_text, rig_seconds

GROUPS = ("good", "mua", "noise")
COMPONENTS = 3  # for each channel, as Phy's feature view shows them
#: SpikeInterface reads Phy's groups as "quality", and would put a column of that name in their place.
VERDICT = "nss_quality"
#: A template that is not known is a line at this height.
FLAT_LEVEL = 1e-3


class Shape(NamedTuple):
    """A unit's waveform, as the model knows it."""

    channels: Array  # of the recording
    mean: Array  # (channels, samples) at the recording's rate


class Known(NamedTuple):
    """What stands in for the signal."""

    shapes: list[Shape | None]  # of each unit
    amplitudes: Array  # of each spike


def shapes_of(run: SortedRun, columns: Array) -> list[Shape | None]:
    """``columns`` has the recording's index of each of the model's channels. A merged unit has its successor's."""
    length = round(LENGTH * run.result.sampling_frequency / RATE)
    clouds = dict(zip(run.result.units["unit_id"].tolist(), clouds_of(run)))
    merges = run.result.events[run.result.events["kind"] == "merge"]
    for unit_id, successor_id in merges[["unit_id", "other_id"]].tolist()[::-1]:
        if unit_id in clouds and clouds[unit_id] is None:
            clouds[unit_id] = clouds.get(successor_id)
    return [own and Shape(columns[own.channels], resample(own.mean, length, axis=1)) for own in clouds.values()]


def write_phy(sorting: Any, recording: Any, folder: Path, known: Known | None = None) -> None:
    """Phy knows of one segment only, so they are laid end to end, and the rig's time goes with each spike."""
    spikes = sorting.to_spike_vector().copy()
    segments = range(recording.get_num_segments())
    seconds = rig_seconds(spikes, recording)
    spikes["sample_index"] += np.cumsum([0, *map(recording.get_num_samples, segments)], dtype=np.int64)[
        spikes["segment_index"]
    ]
    spikes["segment_index"] = 0
    joined = si.NumpySorting(spikes, sorting.sampling_frequency, sorting.unit_ids)
    for name in sorting.get_property_keys():
        joined.set_property(VERDICT if name == "quality" else name, as_text(sorting.get_property(name)))
    columns = [name for name in joined.get_property_keys() if name != "group"]  # there, it is channel_group
    if known is None:
        analysis = analyse(joined, si.concatenate_recordings([_filtered(recording)]), waveforms=True)
        analysis.compute("principal_components", n_components=COMPONENTS, mode="by_channel_global", whiten=False)
        export_to_phy(analysis, folder, additional_properties=columns, use_relative_path=True, verbose=False)
    else:
        _write_without_signal(joined, recording, folder, known, columns)
    np.save(folder / "spike_rig_seconds.npy", seconds)
    groups = recording.get_property("group")
    shanks = np.zeros(recording.get_num_channels()) if groups is None else np.unique(groups, return_inverse=True)[1]
    np.save(folder / "channel_shanks.npy", shanks.astype(np.int32))
    quality = sorting.get_property("quality")
    if quality is not None:
        labels = pd.DataFrame({"group": np.where(np.isin(quality, GROUPS), quality, "unsorted")})
        labels.to_csv(folder / "cluster_group.tsv", sep="\t", index_label="cluster_id")
        labels.set_axis(["KSLabel"], axis=1).to_csv(folder / "cluster_KSLabel.tsv", sep="\t", index_label="cluster_id")
    _renumber(folder, sorting.unit_ids)
    _suit_phylib(folder)


def _write_without_signal(sorting: Any, recording: Any, folder: Path, known: Known, columns: list[str]) -> None:
    """A unit whose waveform is not known gets a line on its peak channel."""
    spikes = sorting.to_spike_vector()
    count = recording.get_num_channels()
    rate = sorting.sampling_frequency
    shapes = known.shapes
    width, length = np.max([(2, 2), *(shape.mean.shape for shape in shapes if shape)], axis=0)
    templates = np.zeros((len(shapes), length, width), np.float32)
    places = np.full((len(shapes), width), -1)
    places[:, 0] = sorting.get_property("peak_channel")
    for template, own, shape in zip(templates, places, shapes):
        if shape:
            template[:, : len(shape.mean)] = shape.mean.T
            own[: len(shape.mean)] = shape.channels
    arrays = {
        "spike_times": spikes["sample_index"].astype(np.uint64),
        "spike_templates": spikes["unit_index"].astype(np.int32),
        "spike_clusters": spikes["unit_index"].astype(np.int32),
        "amplitudes": known.amplitudes,
        "templates": templates,
        "template_ind": places,
        "channel_map": np.arange(count, dtype=np.int32),
        "channel_positions": recording.get_channel_locations(),
    }
    folder.mkdir()
    for name, values in arrays.items():
        np.save(folder / f"{name}.npy", values)
    settings = {"dat_path": [], "n_channels_dat": count, "dtype": "int16", "offset": 0, "sample_rate": float(rate)}
    (folder / "params.py").write_text("".join(f"{name} = {value!a}\n" for name, value in settings.items()), "ascii")
    for name in "group", *columns:
        title = "channel_group" if name == "group" else name
        table = pd.DataFrame({title: sorting.get_property(name)})
        table.to_csv(folder / f"cluster_{title}.tsv", sep="\t", index_label="cluster_id")


def _filtered(recording: Any) -> Any:
    """In samples no wider than the raw ones."""
    if recording.dtype.kind == "f":
        return band_passed(WithoutNan(recording))
    limits = np.iinfo(f"i{min(recording.dtype.itemsize, 2)}")
    filtered = band_passed(recording)
    return filtered if recording.dtype.itemsize > 2 else astype(clip(filtered, limits.min, limits.max), limits.dtype)


def _suit_phylib(folder: Path) -> None:
    """phylib drops any axis of length 1, so a lone template gets a twin without spikes. It raises on a flat one."""
    templates = np.load(folder / "templates.npy")
    templates[~np.nan_to_num(templates).any(axis=(1, 2)), :, 0] = FLAT_LEVEL
    np.save(folder / "templates.npy", templates)
    if len(templates) == 1:
        for name in "templates", "template_ind", "pc_feature_ind":
            if (path := folder / f"{name}.npy").exists():
                np.save(path, np.repeat(np.load(path), 2, axis=0))
        np.save(folder / "similar_templates.npy", np.eye(2))


def _renumber(folder: Path, ids: Any) -> None:
    """SpikeInterface numbers the clusters from 0. Its column of true ids would rename those that Phy makes later."""
    (folder / "cluster_si_unit_ids.tsv").unlink(missing_ok=True)
    np.save(folder / "spike_clusters.npy", ids[np.load(folder / "spike_clusters.npy")].astype(np.int32))
    for path in folder.glob("cluster_*.tsv"):
        table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
        table.assign(cluster_id=ids[table["cluster_id"].astype(int)]).to_csv(path, sep="\t", index=False)
