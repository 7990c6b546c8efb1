"""Sorts spike files into an ordinary sorter folder, or makes a model of the clusters that they have."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._kernels import Array
from ._kernels.threads import share
from .engine.model import Model
from .engine.saved_ids import copy_saved_learners, settle_labels
from .frontend.ends import sign_of
from .frontend.intake import Sampling
from .presets.adaptive import Adaptive
from .readers.spike_files.electrode import Electrode
from .readers.spike_files.trials import SpikeFiles, Trial
from .readers.streams import distinct, in_ranges
from .snippets.sorting import check_snippets, label_group, set_up
from .snippets.strips import no_labels
from .storage import model as model_file
from .storage import result as result_file
from .storage.folder import OUTPUT_FOLDER, named_when_whole, write_log, write_params
from .storage.journal import RECORD
from .storage.result import EVENT, Origin, Result, SpikeFile, gap_dtype

#: Trials are laid end to end for the learner, this far apart.
BETWEEN_TRIALS_S = 1.0
#: With several groups, an adopted unit's id is its group's number times this, plus its cluster's.
IDS_EACH_GROUP = 1000
#: A warning names the wires on which over this share of the spikes are clipped.
CLIPPED_SHARE = 0.05
#: The sign of the spikes is taken from about this many of each file.
SIGN_SNIPPETS = 1000


Groups = dict[int | str, list[Electrode]]


class Snippets(NamedTuple):
    """Those of one group that can be sorted, in order of time."""

    rows: Array  # among all of the group's, with its files end to end
    waveforms: Array
    times_s: Array  # with the trials end to end


def sort_files(files: SpikeFiles, params: Mapping[str, Any]) -> tuple[Model, list[Array]]:
    """The model, and the SNIPPET_LABEL of each spike of each of the files' electrodes."""
    model, groups = _start_model(files, params)

    def sort_group(index: int) -> list[Array]:
        electrodes = groups[index]
        if not electrodes:
            return []
        snippets = _snippets_of(files, electrodes)
        labels = no_labels(sum(len(electrode.times_s) for electrode in electrodes))
        if len(snippets.rows):
            labels[snippets.rows] = label_group(model, index, snippets.waveforms, snippets.times_s)
        labels["unit"] = model.unit_ids(index, labels["unit"])
        return np.split(labels, np.cumsum([len(electrode.times_s) for electrode in electrodes])[:-1])

    saved_learners = copy_saved_learners(model)
    found = share(sort_group, range(len(groups)), model.settings.num_threads)
    settle_labels(model, saved_learners, [labels["unit"] for group in found for labels in group])
    by_electrode = {id(electrode): own for group, labels in zip(groups, found) for electrode, own in zip(group, labels)}
    return model, [by_electrode[id(electrode)] for electrode in files.electrodes]


def adopt_files(files: SpikeFiles) -> Model:
    """A model whose units are the electrodes' own clusters."""
    if not any(electrode.clusters is not None and electrode.clusters.any() for electrode in files.electrodes):
        raise ValueError(f"{files.electrodes[0].path} has no clusters. Name a .cut or .clu file after it.")
    model, groups = _start_model(files, {})
    adopted = []
    firsts = []  # the id that each group's cluster 0 would have
    for index, electrodes in enumerate(groups):
        _check_numbering(electrodes)
        snippets = _snippets_of(files, electrodes)
        given = [np.zeros(len(own.times_s), np.int64) if own.clusters is None else own.clusters for own in electrodes]
        clusters = np.concatenate(given)[snippets.rows]
        if len(snippets.rows):
            label_group(model, index, snippets.waveforms, snippets.times_s, clusters)
        label = electrodes[0].label
        number = label if isinstance(label, int) else index + 1
        firsts.append(number * IDS_EACH_GROUP if len(groups) > 1 else 0)
        adopted.append(firsts[-1] + np.unique(clusters[clusters > 0]))
    ids = np.full((max(map(len, adopted)), len(groups)), -1)
    for index, own in enumerate(adopted):
        ids[: len(own), index] = own
    model.adopted_ids = ids.ravel()
    model.first_new_id = max(int(ids.max()) + 1, max(firsts) + IDS_EACH_GROUP * (len(groups) > 1))
    for engine in model.engines:
        assert isinstance(engine, Adaptive)
        engine.ended = []
    return model


def _check_numbering(electrodes: list[Electrode]) -> None:
    """A cluster must be most like the one of its own number in the first trial that has that number."""
    known: dict[int, Array] = {}
    for electrode in electrodes:
        numbers = [] if electrode.clusters is None else np.unique(electrode.clusters[electrode.clusters > 0]).tolist()
        means = {number: electrode.waveforms[electrode.clusters == number].mean(axis=0) for number in numbers}
        for number in means.keys() & known.keys():
            nearest = min(known, key=lambda other: np.square(known[other] - means[number]).sum())  # noqa: B023
            if nearest != number:
                raise ValueError(
                    f"Cluster {number} of {electrode.path} is more like cluster {nearest} of an earlier trial, so the "
                    "trials are not numbered alike. Adopt one of them."
                )
        known = means | known


def _start_model(files: SpikeFiles, params: Mapping[str, Any]) -> tuple[Model, list[list[Electrode]]]:
    """The model, and the electrodes of each of its groups. A saved model's group has none if it is silent today."""
    groups = files.groups
    firsts = [electrodes[0] for electrodes in groups.values()]
    if params.get("model"):
        saved = Model.to_start_from(params)
        groups = _matched(groups, saved)
        model = Model.start(files.rate, saved.num_channels, None, None, params, saved=saved)
        model.intake.data_uv = model.intake.model_uv
    else:
        labels = [first.label for first in firsts for _ in first.names]
        has_gains = all(first.gains_uv is not None for first in firsts)
        gains_uv = np.concatenate([np.asarray(first.gains_uv) for first in firsts]) if has_gains else None
        model = Model.start(files.rate, len(labels), None, labels, params, Sampling(gains_uv))
    for first in firsts:
        check_snippets(model, first.waveforms.shape)
    signs = [len(own.times_s) * sign_of(_some(own.waveforms)) for own in files.electrodes]
    set_up(model, min(first.waveforms.shape[1] for first in firsts), 1 if sum(signs) > 0 else -1)
    return model, [groups.get(group.label, []) for group in model.groups]


def _matched(groups: Groups, saved: Model) -> Groups:
    """By the labels that a saved model has for them."""
    sizes = {group.label: len(group.channels) for group in saved.groups}
    if len(groups) == len(sizes) == 1 and groups.keys() != sizes.keys():
        (ours,), (theirs,) = groups, sizes
        warnings.warn(f"The model is of the group {theirs}, and is used for {ours}.", stacklevel=2)
        groups = {theirs: groups[ours]}
    unknown = [str(label) for label, electrodes in groups.items() if sizes.get(label) != len(electrodes[0].names)]
    if unknown:
        raise ValueError(
            f"The model has the groups {in_ranges(map(str, sizes))}, and none with the name and the wires of "
            f"{in_ranges(unknown)}. Sort those files without the model."
        )
    return groups


def _some(waveforms: Array) -> Array:
    return waveforms[:: -(-len(waveforms) // SIGN_SNIPPETS)].astype(np.float32)


def _snippets_of(files: SpikeFiles, electrodes: list[Electrode]) -> Snippets:
    """Later trials are brought to the gain of the first."""
    waveforms = []
    times_s = []
    are_usable = []
    start_s = 0.0
    for trial in files.trials:
        for electrode in (own for own in trial.electrodes if own.label == electrodes[0].label):
            first_uv = electrodes[0].gains_uv
            scales = 1.0 if first_uv is None or electrode.gains_uv is None else electrode.gains_uv / first_uv
            waveforms.append(np.multiply(electrode.waveforms, scales, dtype=np.float32))
            times_s.append(start_s + electrode.times_s - trial.start_s)
            are_usable.append(electrode.are_sound & electrode.waveforms.any(axis=(1, 2)))
        start_s += trial.stop_s - trial.start_s + BETWEEN_TRIALS_S
    rows = np.flatnonzero(np.concatenate(are_usable))
    every_s = np.concatenate(times_s)
    rows = rows[np.argsort(every_s[rows], kind="stable")]
    return Snippets(rows, np.concatenate(waveforms)[rows], every_s[rows] - every_s[rows[:1]].sum())


def result_of(files: SpikeFiles, trials: list[Trial], model: Model, labels: list[Array]) -> Result:
    """Of some of the trials, which become its segments. ``labels`` are those of all."""
    by_electrode = {id(electrode): own for electrode, own in zip(files.electrodes, labels)}
    units = model.units(ended=True)
    spikes = []
    sources = []
    gaps = []
    for segment, trial in enumerate(trials):
        for electrode in trial.electrodes:
            own = by_electrode[id(electrode)]
            path = str(electrode.path.absolute())
            sources.append(SpikeFile(path, electrode.label, electrode.checksum(), own["unit"], electrode.clusters))
            samples = (electrode.times_s - trial.start_s) * files.rate
            spikes.append(_records(segment, samples, own))
            label = electrode.label if len(model.groups) > 1 else model.groups[0].label
            end = round((trial.stop_s - trial.start_s) * files.rate) + 1
            gaps += [(segment, label, *span) for span in _damaged_spans(samples, electrode.are_sound, end)]
    records = np.concatenate(spikes)
    records = records[np.lexsort((records["sample_index"], records["segment_index"]))]
    first = trials[0].electrodes[0].path
    result = Result(
        files.rate,
        [round((trial.stop_s - trial.start_s) * files.rate) + 1 for trial in trials],
        records,
        units[np.isin(units["unit_id"], records["unit_id"])],
        np.zeros(0, EVENT),
        np.array(gaps, gap_dtype(units)),
        [],
        [0] * len(trials),
        model.motion([]),
        [trial.start_s for trial in trials],
    )
    names = _channel_names(files, model)
    origin = Origin(str(first.absolute()), first.stat().st_mtime)
    adopted_ids = [unit_id for unit_id in result.units["unit_id"].tolist() if model.is_adopted(unit_id)]
    return replace(result, channel_ids=names, origin=origin, spike_files=sources, adopted_ids=adopted_ids)


def _channel_names(files: SpikeFiles, model: Model) -> list[str]:
    present = list(files.groups.values())
    by_label = files.groups if len(model.groups) > 1 else {model.groups[0].label: present[0]}
    names = np.arange(model.num_channels).astype(str).astype(object)
    for group in model.groups:
        if group.label in by_label:
            names[group.channels] = by_label[group.label][0].names
    return distinct(names.tolist())


def _damaged_spans(samples: Array, are_sound: Array, end: int) -> list[tuple[int, int]]:
    """From the last sound spike before each damaged stretch to the first one after it."""
    edges = np.r_[-1, np.rint(np.where(are_sound, samples, 0)), end].astype(np.int64)
    runs = np.flatnonzero(np.diff(~are_sound, prepend=False, append=False)).reshape(-1, 2)
    return [(edges[start] + 1, edges[stop + 1]) for start, stop in runs.tolist() if edges[start] + 1 < edges[stop + 1]]


def _records(segment: int, samples: Array, labels: Array) -> Array:
    is_labelled = labels["unit"] >= 0
    records = np.zeros(np.count_nonzero(is_labelled), RECORD)
    records["segment_index"] = segment
    records["sample_index"] = np.rint(samples[is_labelled])
    records[["unit_id", "amplitude", "network_spikes"]] = labels[is_labelled]
    return records


def warn_of_wires(files: SpikeFiles) -> None:
    flat = []
    clipped = []
    for electrodes in files.groups.values():
        waveforms = np.concatenate([_some(electrode.waveforms) for electrode in electrodes])
        heights = np.abs(waveforms).max(axis=1)
        limit = 2 ** np.ceil(np.log2(max(float(heights.max()), 1.0)))
        for name, own, samples in zip(electrodes[0].names, heights.T, waveforms.T):
            if not np.ptp(samples):
                flat.append(name)
            elif len(own) > 1 / CLIPPED_SHARE and np.mean(own >= limit - 1) > CLIPPED_SHARE:
                clipped.append(name)
    if flat:
        warnings.warn(
            f"These wires are flat, and the others were sorted without them: {in_ranges(flat)}.", stacklevel=2
        )
    if clipped:
        message = f"Many spikes are clipped on {in_ranges(clipped)}. Large neurons there may be split or mixed."
        warnings.warn(message, stacklevel=2)


def write_folder(folder: Path, model: Model, result: Result) -> None:
    with named_when_whole(folder) as partial:
        output = partial / OUTPUT_FOLDER
        output.mkdir(parents=True)
        model.save(output / model_file.FILE_NAME)
        result.save(output / result_file.FILE_NAME)
        write_params(partial, model.settings)
        write_log(partial)
