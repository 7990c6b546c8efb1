"""A dense probe for as long as labs record, with the untidiness that short benchmarks leave out.

    case, is_scored = make("probe.bin", data, seed=0)  # 32 channels for 20 minutes; the file is kept, and used again
    print(grade(case, is_scored, *spikes_of(si.run_sorter("nss", recording_of(case), folder=...))))

Recorded waveforms come in every size, from under the noise upwards. Rates span two decades, wander over minutes, and
rise and fall together. A spike's size, width and extent vary. The probe settles, wanders and slips, by more at its top
than at its tip, and each neuron slowly grows or shrinks. Traces are int16, in quarters of a microvolt.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, signal

from benchmarks.field import ALL_BANKS, _neuropixels, _Recorded, _recorded_noise, _train
from benchmarks.resources import in_fresh_process
from benchmarks.scenarios import Case, coincidences, data_file

RATE = 30_000
CHUNK_SAMPLES = 10 * RATE
#: No waveform is longer than this.
SPILL_SAMPLES = 100
PHASES = 4
NEURONS_PER_CHANNEL = 4
#: A neuron is scored if it is this large, and fires this often.
SCORED_UV = 60.0
SCORED_SPIKES = 100
TOLERANCE_SAMPLES = 15
#: The rates' common rise and fall is drawn this often.
AROUSAL_HZ = 50


def _wander(rng: np.random.Generator, steps: int, scale: float) -> np.ndarray:
    """Smooth over ``scale`` steps, with a standard deviation of 1."""
    smooth = ndimage.gaussian_filter1d(rng.normal(size=steps), scale, mode="wrap")
    return smooth * np.sqrt(2 * np.sqrt(np.pi) * scale)


class _Neuron:
    def __init__(
        self, rng: np.random.Generator, shape: _Recorded, positions: np.ndarray, path: np.ndarray, arousal: np.ndarray
    ) -> None:
        seconds = len(path) - 1
        top = positions.max(axis=0)
        self.shape = shape
        self.mirror = [rng.choice([-1, 1]), 1]
        place = rng.uniform(positions.min(axis=0) - [0, 30], top + [0, 30])
        near = np.flatnonzero(np.abs(positions[:, 1] - place[1]) < 240)
        self.near = slice(near[0], near[-1] + 1)
        self.contacts = positions[self.near] - place
        self.gain = min(np.exp(rng.normal(3.4, 0.85)), 400) / shape.size
        self._forms: dict[int, np.ndarray] = {}  # by shift

        rate_hz = np.clip(np.exp(rng.normal(0.9, 1.2)), 0.1, 40)
        times, scales = _train(rng, 2.5 * rate_hz, seconds, bursty=rng.random() < 0.3)
        own_drive = np.exp(0.6 * _wander(rng, seconds + 1, 30))[times.astype(int)]
        is_kept = rng.random(len(times)) < own_drive * arousal[(times * AROUSAL_HZ).astype(int)] / 2.5
        times = times[is_kept]
        self.frames, self.phases = np.divmod((times * RATE * PHASES).astype(int), PHASES)

        clock = np.arange(seconds + 1)
        growth = np.exp(0.12 * _wander(rng, seconds + 1, 300))
        self.scales = scales[is_kept] * np.interp(times, clock, growth)
        self.shifts = np.round((0.6 + 0.4 * place[1] / top[1]) * np.interp(times, clock, path)).astype(int)
        self.widths = 0.02 * rng.normal(size=len(times)) + 0.08 * np.exp(-np.diff(times, prepend=-1) / 0.01)
        self.extents = 0.08 * rng.normal(size=len(times))

        usual_shift = np.median(self.shifts) if len(times) else 0
        peak_uv = self.gain * np.abs(shape.on((self.contacts - [0, usual_shift]) * self.mirror)).max()
        self.is_scored = peak_uv >= SCORED_UV and len(times) >= SCORED_SPIKES

    def forms(self, shift: int) -> np.ndarray:
        """(PHASES, 3, samples × channels): the waveform, its change as it widens, and as its far part grows."""
        if shift not in self._forms:
            contacts = self.contacts - [0, shift]
            fine = signal.resample_poly(self.gain * self.shape.on(contacts * self.mirror), PHASES, 1)
            wider = -np.gradient(fine, axis=0) * (np.arange(len(fine)) - PHASES * self.shape.trough)[:, None]
            further = fine * np.clip(np.abs(contacts[:, 1]) / 50, 0, 2)
            forms = np.stack([fine, wider, further]).astype("float32")
            phases = [np.roll(forms, phase, axis=1)[:, ::PHASES].reshape(3, -1) for phase in range(PHASES)]
            self._forms = dict(list(self._forms.items())[-6:]) | {shift: np.stack(phases)}
        return self._forms[shift]

    def add(self, traces: np.ndarray, start: int) -> None:
        """Add its spikes that begin in a chunk to ``traces``, which has room after it."""
        firsts = self.frames - self.shape.trough - start
        for i in range(*np.searchsorted(firsts, [0, CHUNK_SAMPLES])):
            weights = np.float32([1, self.widths[i], self.extents[i]]) * np.float32(self.scales[i])
            waveform = (weights @ self.forms(self.shifts[i])[self.phases[i]]).reshape(-1, len(self.contacts))
            traces[firsts[i] : firsts[i] + len(waveform), self.near] += waveform


def make(
    path: Path, data: Path | None, seed: int = 0, channels: int = 32, minutes: int = 20
) -> tuple[Case, np.ndarray]:
    """The case, and which of its neurons are scored. It is mapped from ``path`` and the files beside that.

    Another process builds them, so that none of that counts as a sort's memory.
    """
    if not all(file.exists() for file in (path, *_truth_files(path))):
        in_fresh_process(_build, path, data, seed, channels, minutes)
    frames, units, is_scored = (np.load(file, mmap_mode="r") for file in _truth_files(path))
    traces = np.memmap(path, "int16", "r", shape=(60 * minutes * RATE, channels))
    return Case(traces, float(RATE), _neuropixels(channels), frames, units), is_scored


def _truth_files(path: Path) -> list[Path]:
    return [path.with_suffix(f".{name}.npy") for name in ("frames", "units", "is_scored")]


def _build(path: Path, data: Path | None, seed: int, channels: int, minutes: int) -> None:
    rng = np.random.default_rng([seed, 77])
    positions = _neuropixels(channels)
    seconds = 60 * minutes
    path_um = _tissue_path(rng, minutes)
    arousal = np.exp(0.5 * _wander(rng, AROUSAL_HZ * seconds + 1, 3))

    files = [np.load(data_file(data, f"waveforms/{bank}.npz")) for bank in ALL_BANKS]
    shapes = [_Recorded(*pair) for file in files for pair in zip(file["templates"], file["channel_locations"])]
    count = NEURONS_PER_CHANNEL * channels
    order = np.concatenate([rng.permutation(len(shapes)) for _ in range(count // len(shapes) + 1)])
    neurons = [_Neuron(rng, shapes[index], positions, path_um, arousal) for index in order[:count]]
    if not path.exists():
        _write_traces(path, rng, data, neurons, positions, seconds)

    frames = np.concatenate([neuron.frames for neuron in neurons])
    units = np.repeat(np.arange(count), [len(neuron.frames) for neuron in neurons])
    order = np.argsort(frames, kind="stable")
    is_scored = np.array([neuron.is_scored for neuron in neurons])
    for file, values in zip(_truth_files(path), (frames[order], units[order], is_scored)):
        np.save(file, values)


def _tissue_path(rng: np.random.Generator, minutes: int) -> np.ndarray:
    """Its displacement in µm, at each second."""
    clock = np.arange(60 * minutes + 1)
    path_um = 40 * np.exp(-clock / 600) + 4 * _wander(rng, len(clock), 40) + _wander(rng, len(clock), 2)
    for slip_s in rng.uniform(0, 60 * minutes, 1 + minutes // 10):
        path_um += rng.choice([-1, 1]) * rng.uniform(8, 20) * (clock > slip_s)
    return path_um - np.median(path_um)


def _write_traces(
    path: Path, rng: np.random.Generator, data: Path | None, neurons: list[_Neuron], positions: np.ndarray, seconds: int
) -> None:
    parts = np.array_split(positions, 1 + len(positions) // 200)
    noise = np.hstack([_recorded_noise(rng, data, part, 3 * CHUNK_SAMPLES) for part in parts])
    size = CHUNK_SAMPLES + SPILL_SAMPLES
    spill = np.zeros((SPILL_SAMPLES, len(positions)), np.float32)
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path.with_suffix(".part"), "wb") as file:
        for start in range(0, seconds * RATE, CHUNK_SAMPLES):
            first, second = rng.integers(2 * CHUNK_SAMPLES - SPILL_SAMPLES, size=2)  # two stretches, so none repeats
            traces = noise[second : second + size] * rng.choice([-1, 1]).item()
            traces += noise[first : first + size]
            traces *= np.float32(0.5**0.5)
            traces[CHUNK_SAMPLES:] = 0
            traces[:SPILL_SAMPLES] += spill
            for neuron in neurons:
                neuron.add(traces, start)
            spill = traces[CHUNK_SAMPLES:].copy()
            traces *= 4
            np.round(traces, out=traces)[:CHUNK_SAMPLES].astype("int16").tofile(file)
    path.with_suffix(".part").rename(path)


def recording_of(case: Case) -> Any:
    """Read from its file, so that no sorter copies it."""
    from spikeinterface.core import BinaryRecordingExtractor

    channels = case.traces.shape[1]
    recording = BinaryRecordingExtractor(case.traces.filename, RATE, "int16", channels, gain_to_uV=0.25, offset_to_uV=0)
    recording.set_dummy_probe_from_locations(case.positions)
    return recording


def grade(case: Case, is_scored: np.ndarray, frames: np.ndarray, units: np.ndarray) -> float:
    """The mean F1 of the scored neurons, each against the unit that has most of its spikes nearby."""
    order = np.argsort(units, kind="stable")
    trains = np.split(frames[order], np.cumsum(np.bincount(units))[:-1])
    scores = []
    for neuron in np.flatnonzero(is_scored):
        truth = case.frames[case.units == neuron]
        truth = truth[truth <= frames[-1]]
        starts, stops = (frames.searchsorted(truth + lag) for lag in (-TOLERANCE_SAMPLES, TOLERANCE_SAMPLES + 1))
        nearby = np.concatenate([[0], *(units[start:stop] for start, stop in zip(starts, stops))])
        shares = np.bincount(nearby, minlength=len(trains)) / (np.bincount(units) + len(truth) + 1)
        best = trains[shares.argmax()]
        scores.append(2 * coincidences(truth, best, TOLERANCE_SAMPLES) / (len(truth) + len(best)))
    return float(np.mean(scores))
