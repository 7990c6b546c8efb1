"""How well a model labels live, once it has adopted the true spikes of a recording's first half."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import spikeinterface.core as si

from benchmarks import scenarios
from benchmarks.ceiling import ceiling_spikes
from benchmarks.store import Row
from benchmarks.studies.peers.workspace import saved_case
from benchmarks.study import Context
from spikeinterface_nss import OnlineSorter, model_from_sorting


def under_true_ids(case: scenarios.Case, frames: np.ndarray, units: np.ndarray, start: int) -> float:
    """The mean F1 from the frame ``start`` on, with no matching of ids."""
    scores = []
    for unit in np.unique(case.units[case.frames >= start]):
        true, found = case.frames[(case.units == unit) & (case.frames >= start)], frames[units == unit]
        found = found[found >= start]
        hits = scenarios.coincidences(true, found, round(case.fs / 1e3)) if len(found) else 0
        scores.append(2 * hits / (len(true) + len(found)))
    return float(np.mean(scores))


def adopted(context: Context, dataset: str, seed: int) -> Row:
    """Ground truth reaches the sorter here, as the sorting that a user would give."""
    case = saved_case(context, dataset, seed).case
    half, early = len(case.traces) // 2, case.frames < len(case.traces) // 2
    truth = si.NumpySorting.from_samples_and_labels([case.frames[early]], [case.units[early]], case.fs)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model_from_sorting(case.recording().frame_slice(0, half), truth, path := Path(folder) / "model.nss")
        sorter = OnlineSorter(case.fs, case.traces.shape[1], model=path)
    spikes = np.concatenate([sorter.process(case.traces[half:]), sorter.flush()])
    frames, units = ceiling_spikes(case)
    return {
        "live F1": under_true_ids(case, spikes["sample_index"] + half, spikes["unit_id"], half),
        "ceiling": under_true_ids(case, frames, np.unique(case.units)[units], half),
        "other units": len(np.setdiff1d(spikes["unit_id"], case.units)),
    }
