"""A trigger on one clear neuron of a tetrode, and the troubles that could make it fire on something else."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks import closed_loop, scenarios
from benchmarks.hazards import Bed
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.pipeline import sort_recording

FS = 30_000
CALIBRATION_S = 40
RUN_S = 20
#: Trouble begins this far into the run, unless it is there from the start.
TROUBLE_S = 3
#: Pulses are counted from here on.
COUNTED_S = 6
#: A label is of a spike if it is within this many samples.
TOLERANCE = 15
#: An artefact's size on each wire.
COMMON = np.float32([1, 0.85, 0.8, 0.7])


@dataclass
class Trial:
    traces: np.ndarray
    train: np.ndarray  # the frames on which a pulse is right
    shape: np.ndarray  # (samples, wires): the neuron's spike
    echo: np.ndarray | None = None  # what each pulse adds to the signal


def animal(seed: int) -> Trial:
    bed = Bed(seed, scenarios.WIRE_TETRODE, CALIBRATION_S + RUN_S, distant=8)
    cells = [bed.neuron((*bed.rng.uniform(6, 11, 2), 14), 13), *bed.neurons(5, apart=22)]
    for cell in cells:
        bed.fire(cell.waveforms(0), bed.poisson(4))
    return Trial(bed.traces, bed.trains[0], cells[0].waveforms(0)[0])


def calibrate(seed: int, path: Path) -> tuple[Trial, int]:
    """Save a model of an animal's first part. Returns the rest, and the chosen neuron's unit."""
    whole = animal(seed)
    cut = CALIBRATION_S * FS
    model = Model.start(FS, 4, None, None, {})
    spikes = sort_recording(model, lambda _, start, stop: whole.traces[start:stop], [cut], range(4)).spikes
    model.save(path)
    unit = np.bincount(spikes["unit_id"][are_near(spikes["sample_index"], whole.train)]).argmax()
    return replace(whole, traces=whole.traces[cut:], train=whole.train[whole.train >= cut] - cut), int(unit)


def are_near(samples: np.ndarray, train: np.ndarray) -> np.ndarray:
    return train.searchsorted(samples + TOLERANCE) > train.searchsorted(samples - TOLERANCE)


def no_trouble(trial: Trial, rng: np.random.Generator) -> Trial:
    return trial


def other_animal(trial: Trial, rng: np.random.Generator) -> Trial:
    return replace(trial, traces=animal(int(rng.integers(1000, 2000))).traces[: RUN_S * FS], train=trial.train[:0])


def wires_reversed(trial: Trial, rng: np.random.Generator) -> Trial:
    return replace(trial, traces=trial.traces[:, ::-1])


def knocks(trial: Trial, rng: np.random.Generator) -> Trial:
    clicks = np.zeros_like(trial.traces)
    clicks[rng.integers(TROUBLE_S * FS, RUN_S * FS, 400)] = -170 * rng.uniform(0.7, 1.3, (400, 1)) * COMMON
    return replace(trial, traces=trial.traces + signal.lfilter(np.hanning(15), 1, clicks, axis=0))


def chewing(trial: Trial, rng: np.random.Generator) -> Trial:
    """Loud noise for 30% of the time."""
    clock = np.arange(RUN_S * FS) / FS
    noise = rng.normal(0, 300, (len(clock), 1)) + rng.normal(0, 100, (len(clock), 4))
    noise = signal.sosfilt(signal.butter(2, [300, 2000], "band", fs=FS, output="sos"), noise, axis=0)
    is_chewing = (np.sin(10 * np.pi * clock) > 0.6) & (clock > TROUBLE_S)
    return replace(trial, traces=trial.traces + noise * is_chewing[:, None])


def only_noise(trial: Trial, rng: np.random.Generator) -> Trial:
    traces = trial.traces.copy()
    traces[TROUBLE_S * FS :] = rng.normal(0, 60, traces[TROUBLE_S * FS :].shape)
    return replace(trial, traces=traces, train=trial.train[trial.train < TROUBLE_S * FS])


def replaced(trial: Trial, rng: np.random.Generator, size: float = 0.6) -> Trial:
    """The neuron's spikes are taken out, and a like but smaller neuron fires in its place."""
    traces = trial.traces.copy()
    for frame in trial.train[trial.train >= TROUBLE_S * FS]:
        scenarios._add(traces, frame - round(scenarios.BEFORE_MS * FS / 1e3), (size - 1) * trial.shape)
    return replace(trial, traces=traces, train=trial.train[trial.train < TROUBLE_S * FS])


def runaway(trial: Trial, rng: np.random.Generator) -> Trial:
    """The stimulus's artefact is just like the neuron's spike."""
    return replace(trial, traces=trial.traces.copy(), echo=trial.shape)


CASES: dict[str, Callable[..., Trial]] = {
    case.__name__: case
    for case in (no_trouble, other_animal, wires_reversed, knocks, chewing, only_noise, replaced, runaway)
}


def judge(trial: Trial, model_path: Path, unit: int) -> dict:
    log = closed_loop.run(model_path, trial.traces.astype("f4"), FS, [unit], echo=trial.echo)
    sent = log.samples()
    is_true = are_near(sent, trial.train)
    is_counted = sent > COUNTED_S * FS
    num_spikes = int((trial.train > COUNTED_S * FS).sum())
    return {
        "early false pulses": int((~is_true & ~is_counted).sum()),
        "later false pulses": int((~is_true & is_counted).sum()),
        "spikes that trigger": float((is_true & is_counted).sum() / num_spikes) if num_spikes else None,
        "disarmed": unit in log.disarmed,
        "disarmed at (s)": log.disarmed[unit] / FS if unit in log.disarmed else None,
        "warnings": " ".join(dict.fromkeys(log.warnings)),
    }
