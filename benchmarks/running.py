"""Short ways for the studies to get a case and sort it."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import scenarios
from benchmarks.scenarios import Case
from benchmarks.studies.peers.workspace import saved_case
from benchmarks.study import Context
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.offline.run import feed_recording
from spikeinterface_nss.frontend import peaks
from spikeinterface_nss.frontend.inputs import cut_snippets
from spikeinterface_nss.pipeline import sort_recording
from spikeinterface_nss.storage.result import Result

REAL = ("TR1", "TR2", "TR3", "TR4")


def case_of(context: Context, dataset: str, seed: int) -> Case:
    return saved_case(context, dataset, seed).case


def sort(case: Case, seconds: float | None = None, **params: Any) -> tuple[Model, np.ndarray]:
    """What `run_sorter` does, without a folder, on all of a case or its first ``seconds``: the model and spikes."""
    model = Model.start(case.fs, case.traces.shape[1], case.positions, None, params)
    length = len(case.traces) if seconds is None else min(len(case.traces), round(seconds * case.fs))
    return model, feed_recording(model, lambda _, start, stop: case.traces[start:stop], [length]).all_spikes()


def result_of(case: Case, **params: Any) -> tuple[Model, Result]:
    """The same, with all that a sorter folder would hold."""
    model, (length, channels) = (
        Model.start(case.fs, case.traces.shape[1], case.positions, None, params),
        case.traces.shape,
    )
    return model, sort_recording(model, lambda _, start, stop: case.traces[start:stop], [length], range(channels))


def frozen(model: Model, case: Case, **params: Any) -> tuple[Model, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model.nss")
        return sort(case, model=path, learn=False, **params)


def score(case: Case, spikes: np.ndarray, after_s: float = 0.0) -> dict:
    return scenarios.score(case, spikes["sample_index"], spikes["unit_id"], after_s)


class Snippets(NamedTuple):
    """Waveforms as the paper detects them, at 10 kHz, with the truth in the same frames."""

    waveforms: np.ndarray
    frames: np.ndarray
    truth: Case  # without traces

    def f1(self, labels: np.ndarray, after_s: float) -> np.ndarray:
        """Of each true unit. A real set has one, scored by ``hc1_f1``, which always skips 60 s."""
        if not self.truth.units.any():
            return np.array([scenarios.hc1_f1(self.truth.frames, self.frames, labels)])
        found = self.frames[labels >= 0], labels[labels >= 0]
        return scenarios.f1_per_unit(self.truth.frames, self.truth.units, *found, peaks.RATE, after_s)


def snippets_of(context: Context, dataset: str, seed: int) -> Snippets:
    if dataset in REAL:
        waveforms, frames, true_frames = scenarios.hc1(dataset, context.data)
        order, units = np.argsort(frames, kind="stable"), np.zeros(len(true_frames), int)
        return Snippets(waveforms[order], frames[order], Case(np.zeros(0), peaks.RATE, np.zeros(0), true_frames, units))
    case = case_of(context, dataset, seed)
    model, spikes = sort(case, preset="paper", num_steps=10, late_num_steps=10, neuron="continuous")
    waveforms = cut_snippets(model.networks()[0][0].front_end, case.traces, spikes["sample_index"])
    return Snippets(waveforms, spikes["sample_index"], replace(case, traces=np.zeros(0)))
