"""What ``nss sort``, ``nss inspect`` and ``nss adopt`` do with files of cut spikes."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.model import Model
from ..parameters import FREE_SETTINGS, Settings
from ..readers.spike_files.axona import read_cut
from ..readers.spike_files.trials import SpikeFiles, joined
from ..readers.streams import in_ranges
from ..readers.tables import decoded
from ..spike_files import adopt_files, result_of, sort_files, warn_of_wires, write_folder
from ..storage.container import find_file
from ..storage.folder import PARAMS_FILE, is_logged_as_done
from ..storage.model import FILE_NAME as MODEL_FILE
from ..storage.result import FILE_NAME as RESULT_FILE
from ..storage.result import Result
from .resuming import CannotResume
from .terminal import listed, note, say, say_fields


def tell(files: SpikeFiles) -> None:
    paths = list(dict.fromkeys(electrode.path for electrode in files.electrodes))
    trials = [f"{own.name} ({own.stop_s - own.start_s:.2f} s from {own.start_s:.3f} s)" for own in files.trials]
    groups = []
    for label, electrodes in files.groups.items():
        count = sum(len(electrode.times_s) for electrode in electrodes)
        about = f"{in_ranges(electrodes[0].names)}; {count} spikes of {electrodes[0].waveforms.shape[1]} samples"
        has_clusters = any(own.clusters is not None and own.clusters.any() for own in electrodes)
        groups.append((f"Group {label}", about + ", with clusters" * has_clusters))
    say_fields(
        [
            ("Format", f"{files.maker.NAME}, cut spikes"),
            ("Files", f"{listed([path.name for path in paths])} in {paths[0].parent}"),
            ("Rate", f"{files.rate:.10g} Hz"),
            ("Trials", listed(trials)),
            *groups,
            ("Not sorted", listed(files.skipped)),
        ]
    )
    if files.why_not_continuous:
        note(f"nss: The spikes that the rig cut out are sorted. {files.why_not_continuous}")


def refuse_flags(path: Path, flags: Mapping[str, Any]) -> None:
    for name, value in flags.items():
        if value:
            raise ValueError(f"{name} needs a continuous signal, and {path} is sorted from its cut spikes.")


def sort_parts(parts: list[SpikeFiles], folders: list[Path], params: Mapping[str, Any], heard: list[str]) -> None:
    """All together, so that they share their ids. ``heard`` has the warnings that reading them gave."""
    whole = joined(parts)
    done = [folder for folder in folders if folder.exists()]
    for part, folder in zip(parts, folders):
        if folder in done:
            _check_same(part, folder, params)
    if len(done) == len(folders):
        return
    say(f"Sorting {sum(len(own.times_s) for own in whole.electrodes)} spikes in {len(whole.groups)} groups.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warn_of_wires(whole)
        model, labels = sort_files(whole, params)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    for part, folder in zip(parts, folders):
        if folder not in done:
            result = result_of(whole, part.trials, model, labels)
            result.warnings = [*heard, *(str(warning.message) for warning in caught)]
            if not len(result.units):
                result.warnings.append("No units were found: there are too few spikes, or they are all noise.")
                warnings.warn(result.warnings[-1], stacklevel=2)
            write_folder(folder, model, result)


def _check_same(files: SpikeFiles, folder: Path, params: Mapping[str, Any]) -> None:
    """For ``--resume``."""
    if not is_logged_as_done(folder):
        raise CannotResume(f"{folder} holds no sort that can be resumed. Name a new folder with -o.")
    result = Result.load(folder)
    has_same_times = [own.checksum for own in result.spike_files] == [own.checksum() for own in files.electrodes]
    if not has_same_times or result.sampling_frequency != files.rate:
        raise CannotResume(f"The sort in {folder} is of another recording. Name a new folder with -o.")
    if params.get("model") and _changed_at(params["model"], MODEL_FILE) > _changed_at(folder, RESULT_FILE):
        raise CannotResume(f"{params['model']} has changed since the sort in {folder}. Name a new folder with -o.")
    old = json.loads((folder / PARAMS_FILE).read_bytes())["sorter_params"]
    new = asdict(Settings.from_params(params, Model.load(params["model"]).settings if params.get("model") else None))
    for name in new.keys() - set(FREE_SETTINGS):
        if old.get(name) != new[name]:
            raise CannotResume(
                f"The sort in {folder} was made with {name}={old.get(name)!r}. Name a new folder with -o."
            )


def _changed_at(path: Path | str, name: str) -> float:
    return find_file(path, name).stat().st_mtime


def adopt(files: SpikeFiles, labels: Path | None, path: Path) -> None:
    """``labels`` overrule the files' own."""
    if labels is not None:
        electrode, *others = files.electrodes
        if others:
            raise ValueError(
                f"{labels} labels one tetrode in one trial. Name that spike file, or leave the labels out."
            )
        electrode.clusters = _read_labels(labels)
        if len(electrode.clusters) != len(electrode.times_s):
            raise ValueError(
                f"{labels} has {len(electrode.clusters)} labels, and {electrode.path} {len(electrode.times_s)} spikes."
            )
    adopt_files(files).save(path)


def _read_labels(path: Path) -> Any:
    """Klusters' file begins with a count, and its clusters 0 and 1 are no units."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is no file. The labels of a spike file are a .cut or a .clu file.")
    if ".clu" not in [suffix.lower() for suffix in path.suffixes]:
        return read_cut(path)[1]
    words = decoded(path.read_bytes()).split()
    if not all(word.isdecimal() and len(word) < 10 for word in words):
        raise ValueError(f"{path} must hold a whole number on each line.")
    clusters = np.array(words[1:], np.int64)
    return np.where(clusters > 1, clusters, 0)
