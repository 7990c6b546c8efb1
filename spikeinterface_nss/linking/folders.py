"""Reads a sorter folder, or the Phy folder in one, as the profiles of its units."""

import os
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..engine.profiles import groups_of
from ..learning.links.pairs import Profiles
from ..learning.links.profiles import GroupProfiles, sample_of, usual_level
from ..storage import model as model_file
from ..storage import result as result_file
from ..storage.container import PathLike, find_file
from ..storage.result import Result
from .curated import Cluster, clusters_of, is_curated, is_phy, template_of


class SortedUnit(NamedTuple):
    samples: Array  # rising, with the segments end to end
    quality: str
    group: int | str

    @property
    def fingerprint(self) -> str:
        """Of its spikes. It begins with a letter, so that a spreadsheet leaves it alone."""
        return f"s{zlib.crc32(self.samples.astype('<i8').tobytes()):08x}"


class Template(NamedTuple):
    channels: Array  # counted as in the model, the largest first
    waveform: Array  # (channels, samples): filtered, in µV if the gains are known


@dataclass(frozen=True)
class SortedFolder:
    name: str
    path: Path
    sampling_frequency: float
    duration_s: float
    units: dict[int, SortedUnit]  # by rising id. One that has ended, or whose waveform is unknown, has no profile
    profiles: Profiles
    channels: dict[str, Array]  # each group's, counted as in the model
    templates: dict[int, Template]  # by id
    has_gains: bool


def read_folders(folders: Sequence[PathLike]) -> list[SortedFolder]:
    if isinstance(folders, str | os.PathLike):
        raise ValueError(f"Give a list of folders, and not the one path {folders}.")
    paths = [Path(os.path.abspath(folder)) for folder in folders]
    if not paths:
        raise ValueError("There are no folders to link.")
    homes = [_sorter_folder(path) for path in paths]
    resolved = [home.resolve() for home in homes]
    for index, home in enumerate(resolved):
        if home in resolved[:index]:
            raise ValueError(f"{homes[index]} is named twice. Name each recording once.")
    return [_read(*folder) for folder in zip(paths, homes, _names_of(homes))]


def _sorter_folder(path: Path) -> Path:
    """Whatever is missing is told before any folder is read."""
    if not path.is_dir():
        raise FileNotFoundError(f"{path} is no folder. Name those that nss sort, nss live or run_sorter wrote.")
    home = path.parent if is_phy(path) or path.name == "sorter_output" else path
    try:
        for name in result_file.FILE_NAME, model_file.FILE_NAME:
            find_file(home, name)
    except FileNotFoundError as error:
        advice = "Name the folders that nss sort, nss live or run_sorter wrote."
        if is_phy(path):
            advice = f"Move the Phy folder {path.name} into the sorter folder that it was exported from."
        raise FileNotFoundError(f"{error} {advice}") from None
    return home


def _names_of(paths: list[Path]) -> list[str]:
    """The folders' own, with as many of their parents' as it takes to tell them apart."""
    names = []
    for path in paths:
        depth = 1
        while sum(other.parts[-depth:] == path.parts[-depth:] for other in paths) > 1:
            depth += 1
        names.append("/".join(path.parts[-depth:]))
    return names


def _read(path: Path, home: Path, name: str) -> SortedFolder:
    result = Result.load(home)
    model = Model.load(home)
    if model.settings.preset != "adaptive":
        raise ValueError(f"{home} was sorted with preset={model.settings.preset!r}, whose units have no templates.")
    units = _units_of(result)
    clusters = {unit_id: Cluster(unit.samples, unit.quality, unit_id, True) for unit_id, unit in units.items()}
    if is_phy(path):
        clusters = clusters_of(path, {unit_id: unit.samples for unit_id, unit in units.items()})
    elif is_curated(home / "phy"):
        warnings.warn(f"{name} is linked as it was sorted. To link it as curated, name {home / 'phy'}.", stacklevel=2)
    clusters = {unit_id: cluster for unit_id, cluster in clusters.items() if cluster.quality != "noise"}

    rate = result.sampling_frequency
    profiles = {}
    channels = {}
    shown = {}
    gains_uv = model.intake.model_uv
    for index, key, learner, templates in groups_of(model):
        samples = []
        channels[key] = model.groups[index].channels
        scales = usual_level(learner.transform) * (1 if gains_uv is None else gains_uv[channels[key], None])
        for unit_id, cluster in clusters.items():
            unit = templates.get(cluster.source_id)
            if unit is None:
                continue
            template = template_of(cluster, unit, units[cluster.source_id].samples, rate)
            if template is not None:
                samples.append(sample_of(learner.transform, unit, unit_id, cluster.samples / rate, template))
                shown[unit_id] = _on_its_channels(samples[-1].waveform * scales, channels[key])
        if samples:
            profiles[key] = GroupProfiles.of(learner.transform, samples)
    kept = {key: SortedUnit(own.samples, own.quality, units[own.source_id].group) for key, own in clusters.items()}
    duration_s = float(np.subtract(result.num_samples, result.first_samples).sum() / rate)
    return SortedFolder(
        name, path, rate, duration_s, kept, Profiles.of(profiles), channels, shown, gains_uv is not None
    )


def _on_its_channels(waveform: Array, channels: Array) -> Template:
    sizes = np.linalg.norm(waveform, axis=1)
    rows = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    return Template(channels[rows], waveform[rows])


def _units_of(result: Result) -> dict[int, SortedUnit]:
    spikes = result.spikes[np.argsort(result.spikes["unit_id"], kind="stable")]
    samples = spikes["sample_index"] + np.cumsum([0, *result.num_samples], dtype=np.int64)[spikes["segment_index"]]
    trains = np.split(samples, spikes["unit_id"].searchsorted(result.units["unit_id"]))[1:]
    rows = result.units[["unit_id", "quality", "group"]].tolist()
    return {unit_id: SortedUnit(np.sort(train), *rest) for (unit_id, *rest), train in zip(rows, trains)}
