"""Writes the labels as a lab's next tool opens them: Klusters' files, and those of the rig that cut the spikes."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._kernels import Array
from ..readers.spike_files import axona
from ..readers.spike_files.trials import maker_of, read_file
from ..spike_files import IDS_EACH_GROUP
from ..storage.result import Result, SpikeFile
from .tables import as_text

#: Klusters keeps 0 for artefacts and 1 for noise.
FIRST_KLUSTER = 2
KLUSTERS_NAME = "sorting"
RANKS = {"good": 0, "mua": 1}


def write_native(result: Result, folder: Path) -> None:
    """``units.csv`` says which number each unit has in those files."""
    folder.mkdir()
    units = pd.DataFrame({name: result.units[name] for name in ("unit_id", "group", "quality")})
    units["klusters_file"], units["klusters_cluster"] = _write_klusters(result, folder)
    if result.spike_files:
        units["rig_unit"] = _write_rig_files(result, folder)
    units.assign(group=as_text(result.units["group"])).to_csv(folder / "units.csv", index=False)


def _write_klusters(result: Result, folder: Path) -> tuple[Array, Array]:
    """Returns each unit's file and cluster. The segments lie end to end."""
    labels, files = np.unique(result.units["group"], return_inverse=True)
    is_numbered = labels.dtype.kind in "iu" and labels.min() >= 1
    files = labels[files] if is_numbered else files + 1
    spikes = result.spikes
    samples = spikes["sample_index"] + np.cumsum([0, *result.num_samples], dtype=np.int64)[spikes["segment_index"]]
    order = np.argsort(samples, kind="stable")
    rows = result.units["unit_id"].searchsorted(spikes["unit_id"][order])
    clusters = np.zeros(len(files), np.int64)
    for file in np.unique(files).tolist():
        count = np.count_nonzero(files == file)
        clusters[files == file] = FIRST_KLUSTER + np.arange(count)
        is_own = files[rows] == file
        _write_numbers(folder / f"{KLUSTERS_NAME}.res.{file}", samples[order][is_own])
        _write_numbers(folder / f"{KLUSTERS_NAME}.clu.{file}", np.r_[count, clusters[rows[is_own]]])
    rate = f"<acquisitionSystem><samplingRate>{result.sampling_frequency:.10g}</samplingRate></acquisitionSystem>"
    (folder / f"{KLUSTERS_NAME}.xml").write_text(f'<?xml version="1.0"?>\n<parameters>{rate}</parameters>\n', "ascii")
    return files, clusters


def _write_numbers(path: Path, numbers: Array) -> None:
    pd.Series(numbers).to_csv(path, index=False, header=False, lineterminator="\n")


def _write_rig_files(result: Result, folder: Path) -> Array:
    """Returns each unit's number, which is 0 if the format has no room for it."""
    by_path: dict[Path, list[SpikeFile]] = {}
    for source in result.spike_files:
        by_path.setdefault(Path(source.path), []).append(source)
    first = next(iter(by_path))
    missing = [path for path in by_path if not path.is_file()]
    is_axona = first.suffix[1:].isdecimal()
    if missing and not is_axona:
        raise FileNotFoundError(f"{missing[0]} was sorted, and is needed for its labelled copy. Put it back.")
    maker = axona if is_axona else maker_of(first)
    if maker is None:
        raise ValueError(f"{first} has changed since it was sorted.")
    numbers = _numbers(result.units, result.adopted_ids, maker.MAX_UNITS)
    left_out = result.units["unit_id"][numbers == 0].tolist()
    if left_out:
        warnings.warn(
            f"{maker.NAME}'s files hold {maker.MAX_UNITS} units on each electrode, so the spikes of these are "
            f"unsorted there: {', '.join(map(str, left_out))}. Klusters' files have them all.",
            stacklevel=2,
        )

    def numbers_of(source: SpikeFile) -> Array:
        return np.where(source.unit_ids < 0, 0, numbers[result.units["unit_id"].searchsorted(source.unit_ids)])

    for path, sources in by_path.items():
        if is_axona:
            text = axona.cut_text(path.stem, numbers_of(sources[0]))
            (folder / f"{path.stem}_{path.suffix[1:]}.cut").write_bytes(text.encode("latin-1", "replace"))
        else:
            _write_copy(path, folder / path.name, maker, [(source, numbers_of(source)) for source in sources])
    return numbers


def _numbers(units: Array, adopted_ids: list[int], most: int) -> Array:
    """From 1 in each group, the good units first. An adopted cluster keeps its number."""
    numbers = np.zeros(len(units), np.int64)
    for group in np.unique(units["group"]):
        rows = np.flatnonzero(units["group"] == group).tolist()
        free = list(range(1, most + 1))
        for row in rows:
            unit_id = int(units["unit_id"][row])
            if unit_id in adopted_ids and unit_id % IDS_EACH_GROUP in free:
                numbers[row] = unit_id % IDS_EACH_GROUP
                free.remove(numbers[row])
        others = sorted((row for row in rows if not numbers[row]), key=lambda row: RANKS.get(units["quality"][row], 2))
        numbers[others[: len(free)]] = free[: len(others)]
    return numbers


def _write_copy(path: Path, target: Path, maker: Any, labelled: list[tuple[SpikeFile, Array]]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the sort has given them
        electrodes = {(electrode.label, electrode.checksum()): electrode for electrode in read_file(path)}
    data = np.fromfile(path, np.uint8)
    for source, numbers in labelled:
        electrode = electrodes.get((source.group, source.checksum))
        if electrode is None:
            raise ValueError(f"{path} has changed since it was sorted, so its spikes cannot be labelled.")
        maker.set_units(data, electrode, numbers)
    data.tofile(target)
