"""Recordings with stimuli that leave an artefact, and one tagged neuron that answers them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from benchmarks import scenarios
from benchmarks.field import _neuropixels
from benchmarks.hazards import Bed
from benchmarks.scenarios import Case
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.pipeline import Protocol, sort_recording
from spikeinterface_nss.storage.result import Result

#: A label is of a spike if it is within this.
TOLERANCE_S = 5e-4
#: An artefact is drawn for this long after its stimulus ends.
TAIL_MS = 60.0
#: The artefact at so many ms after an edge.
Edge = Callable[[np.ndarray], np.ndarray]


def step(ms: np.ndarray) -> np.ndarray:
    return 1 - np.exp(-ms / 0.1)


def transient(ms: np.ndarray) -> np.ndarray:
    return 1.6 * (np.exp(-ms / 2.0) - np.exp(-ms / 0.3))


def ringing(ms: np.ndarray) -> np.ndarray:
    return np.exp(-ms / 1.5) * np.sin(2 * np.pi * 0.9 * ms)


@dataclass(frozen=True)
class Form:
    edge: Edge = step  # the stop gives the opposite
    uv: tuple[float, float] = (100, 400)  # the range of the channels' sizes
    lengths_ms: tuple[float, ...] = (10,)
    strengths: tuple[float, ...] = (1,)
    latency_ms: float = 2.0
    jitter_ms: float = 0.2
    reliability: float = 0.8
    spontaneous_hz: float = 3.0
    count: int = 100
    train: int = 1  # stimuli at 50 Hz, each time
    rail_uv: float = np.inf
    rounded_ms: float = 0.0  # the step in which the stimuli's times are known


FORMS = {
    "step": Form(),
    "transient": Form(transient),
    "varied": Form(lengths_ms=(1, 5, 10, 25), strengths=(0.4, 1, 2)),
    "ringing": Form(ringing),
    "trains": Form(lengths_ms=(5,), train=10, count=20),
    "punctual": Form(jitter_ms=0.02, reliability=1.0),
    "silent": Form(spontaneous_hz=0.0),
    "brief": Form(lengths_ms=(2,)),
    "saturating": Form(transient, uv=(3000, 9000), lengths_ms=(0.3,), latency_ms=5.0, rail_uv=2500),
    "rounded": Form(rounded_ms=1.0),
    "no artefact": Form(uv=(0, 0)),
}


class Tagged(NamedTuple):
    case: Case  # the tagged neuron is unit 0
    stimuli: np.ndarray  # (stimuli, 3): segment, start and stop
    evoked: np.ndarray  # its frames
    clean: np.ndarray  # the traces without the artefact


def make(form: Form, layout: str, seed: int, seconds: float = 60.0) -> Tagged:
    is_tetrode = layout == "tetrode"
    bed = Bed(seed, scenarios.WIRE_TETRODE if is_tetrode else _neuropixels(32), seconds, distant=8)
    rng = bed.rng
    cells = bed.neurons(4 if is_tetrode else 10, apart=22)
    cells.insert(0, cells.pop(1))
    beats_s = np.linspace(1, seconds - 1, form.count) + rng.uniform(-0.05, 0.05, form.count)
    starts_s = (beats_s[:, None] + 0.02 * np.arange(form.train)).ravel()
    lengths_ms = rng.choice(form.lengths_ms, len(starts_s))
    evoked_s = starts_s + rng.normal(form.latency_ms, form.jitter_ms, len(starts_s)) / 1e3
    evoked_s = evoked_s[rng.random(len(starts_s)) < form.reliability]
    own_s = bed.poisson(form.spontaneous_hz) if form.spontaneous_hz else np.zeros(0)
    own_s = own_s[np.abs(own_s[:, None] - evoked_s).min(axis=1, initial=np.inf) > 0.004]
    bed.fire(cells[0].waveforms(0), np.sort(np.r_[own_s, evoked_s]))
    for cell in cells[1:]:
        bed.fire(cell.waveforms(0), bed.poisson(rng.uniform(4, 10)))

    clean = bed.traces.copy()
    gains_uv = -rng.uniform(*form.uv, len(bed.positions))
    for start_s, length_ms in zip(starts_s, lengths_ms):
        first = int(np.ceil(start_s * bed.fs))
        ms = 1e3 * ((first + np.arange(round((length_ms + TAIL_MS) * bed.fs / 1e3))) / bed.fs - start_s)
        course = form.edge(ms) - form.edge((ms - length_ms).clip(0))
        scenarios._add(bed.traces, first, rng.choice(form.strengths) * np.outer(course, gains_uv))
    times_s = np.c_[starts_s, starts_s + lengths_ms / 1e3]
    if form.rounded_ms:
        times_s = np.round(1e3 * times_s / form.rounded_ms) * form.rounded_ms / 1e3
    stimuli = np.c_[np.zeros(len(times_s)), np.ceil(times_s * bed.fs)].astype(np.int64)
    case = replace(bed.case(), traces=bed.traces.clip(-form.rail_uv, form.rail_uv))
    return Tagged(case, stimuli, np.rint(evoked_s * bed.fs).astype(np.int64), clean)


def sort(case: Case, traces: np.ndarray, stimuli: np.ndarray) -> Result:
    model = Model.start(case.fs, traces.shape[1], case.positions, None, {})
    names = range(traces.shape[1])
    return sort_recording(model, lambda _, a, b: traces[a:b], [len(traces)], names, protocol=Protocol(stimuli))


def judge(tagged: Tagged, result: Result) -> dict:
    case = tagged.case
    spikes = result.spikes
    tolerance = round(TOLERANCE_S * case.fs)

    def f1_of(frames: np.ndarray, unit_id: int) -> float:
        own = spikes["sample_index"][spikes["unit_id"] == unit_id]
        return 2 * scenarios.coincidences(frames, own, tolerance) / (len(frames) + len(own))

    ids = result.units["unit_id"]
    scores = np.array([[f1_of(case.frames[case.units == n], unit) for unit in ids] for n in np.unique(case.units)])
    row = int(scores[0].argmax())
    own = spikes["sample_index"][spikes["unit_id"] == ids[row]]
    is_matched = np.isin(np.arange(len(ids)), scores.argmax(axis=1)[scores.max(axis=1) > 0.5])
    found = {
        "evoked spikes kept": scenarios.coincidences(tagged.evoked, own, tolerance) / len(tagged.evoked),
        "F1 of all": float(scores.max(axis=1).mean()),
        "further good units": int(np.sum(~is_matched & (result.units["quality"] == "good"))),
    }
    if result.stimulation:
        latencies_ms = result.stimulation.responses["stimulus_latency_ms"]
        found["others that seem to answer"] = int(np.isfinite(np.delete(latencies_ms, row)).sum())
        found["latency (ms)"] = float(latencies_ms[row]) if np.isfinite(latencies_ms[row]) else None
    return found
