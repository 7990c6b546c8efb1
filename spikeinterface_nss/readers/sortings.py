"""Opens a sorting that Phy, Kilosort or SpikeInterface saved. Nothing in the folder is run, and no pickle is loaded."""

import re
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseSorting, NumpySorting, load
from spikeinterface.sorters import read_sorter_folder

from ..storage.folder import LOG_FILE
from .tables import decoded, read_named

#: Where Phy and Kilosort keep their labels, each with the names of its column. A later one overrules an earlier.
LABELS = {
    "cluster_KSLabel.tsv": ("KSLabel",),
    "cluster_groups.csv": ("group",),
    "cluster_group.csv": ("group",),
    "cluster_info.tsv": ("group", "KSLabel"),
    "cluster_group.tsv": ("group", "KSLabel"),
}
ID_NAMES = ("cluster_id", "id", "cluster", "unit_id")


def open_sorting(path: Path) -> BaseSorting:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        if (path / "spike_times.npy").is_file():
            return _open_phy(path)
        if (path / LOG_FILE).is_file():
            return read_sorter_folder(path, register_recording=False, sorting_info=False)
        if (path / "extensions").is_dir() or (path / "recording_info").is_dir():  # a SortingAnalyzer
            path /= "sorting"
        if not path.is_dir():
            raise ValueError("it is no folder")
        sorting = load(path)
    except Exception as error:  # the readers raise anything on a damaged file
        raise ValueError(f"{path} could not be read as a Phy, Kilosort or SpikeInterface sorting: {error}") from error
    if not isinstance(sorting, BaseSorting):
        raise ValueError(f"{path} holds a {type(sorting).__name__}, and not a sorting.")
    return sorting


def _open_phy(folder: Path) -> BaseSorting:
    """With the ids that Phy shows."""
    clusters = folder / "spike_clusters.npy"
    samples, labels = (
        np.load(file, allow_pickle=False).ravel().astype(np.int64)
        for file in (folder / "spike_times.npy", clusters if clusters.is_file() else folder / "spike_templates.npy")
    )
    text = decoded((folder / "params.py").read_bytes())
    rate = re.search(r"^\s*sample_rate\s*=\s*(?:[\w.]+\()?([0-9.eE+]+)", text, re.M)
    if not rate:
        raise ValueError("params.py gives no sample_rate")
    if len(samples) != len(labels):
        raise ValueError(f"it has {len(samples)} times and {len(labels)} labels")
    sorting = NumpySorting.from_samples_and_labels([samples], [labels], float(rate[1]))
    groups = dict[int, str]()
    for name, columns in LABELS.items():
        if (folder / name).is_file():
            groups |= _labels_in(folder / name, columns)
    sorting.set_property("quality", [groups.get(unit, "unsorted") for unit in sorting.unit_ids.tolist()])
    return sorting


def _labels_in(path: Path, names: tuple[str, ...]) -> dict[int, str]:
    """Only Phy's table of all columns may lack the labels."""
    table = read_named(path, ID_NAMES) if path.stem == "cluster_info" else read_named(path, ID_NAMES, names)
    ids = table.column(*ID_NAMES)
    labels = table.column(*names)
    if ids is None or labels is None:
        return {}
    return {table.whole_number(row, ids): row.cells[labels].lower() for row in table.rows if row.cells[labels]}
