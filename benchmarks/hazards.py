"""Recordings in which something other than the neurons is unusual: the tissue, the wiring, the link or the file."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import signal

from benchmarks.field import _case, _neuropixels, _train
from benchmarks.scenarios import BEFORE_MS, PHASES, WIRE_TETRODE, Case, _add, _column, _Neuron, _noise


class Bed:
    """Noise and distant neurons, on any contacts."""

    def __init__(self, seed, positions, seconds=40, fs=30_000, distant=None):
        self.rng, self.positions, self.seconds, self.fs, self.trains = (
            np.random.default_rng(seed),
            positions,
            seconds,
            fs,
            [],
        )
        self.traces = _noise(self.rng, positions, fs, int(seconds * fs), False)
        for _ in range(len(positions) if distant is None else distant):
            place = np.r_[self.rng.choice(positions) + self.rng.uniform(-30, 30, 2), self.rng.uniform(40, 70)]
            self.fire(self.neuron(place, self.rng.uniform(0.7, 2)).waveforms(0), self.poisson(6), scored=False)

    def neuron(self, place, snr) -> _Neuron:
        return _Neuron(self.rng, np.asarray(place, float), self.positions, self.fs, snr)

    def neurons(self, count, apart=30, among=slice(None), snr=(9, 20)) -> list[_Neuron]:
        """Clear neurons, about ``apart`` µm from each other or more, beside the contacts ``among``."""
        places = []
        while len(places) < count:
            place = np.r_[
                self.rng.choice(self.positions[among]) + self.rng.uniform(-12, 12, 2), self.rng.uniform(10, 22)
            ]
            places += [place] * all(np.linalg.norm(place[:2] - other[:2]) > apart for other in places)
            apart *= 0.9995
        return [self.neuron(place, size) for place, size in zip(places, np.geomspace(*snr, count))]

    def populate(self, count, **where) -> Bed:
        for neuron in self.neurons(count, **where):
            self.fire(neuron.waveforms(0), self.poisson(self.rng.uniform(4, 10)))
        return self

    def poisson(self, rate) -> np.ndarray:
        return _train(self.rng, rate, self.seconds, bursty=False)[0]

    def fire(self, waveforms, times, scored=True) -> None:
        """``waveforms`` is (phases, samples, channels), or a function from a spike's time to that."""
        times = times[(times > 0.02) & (times < self.seconds - 0.03)]
        whole, phase = np.divmod((times * self.fs * PHASES).astype(int), PHASES)
        for time, frame, step in zip(times, whole, phase):
            shape = (waveforms(time) if callable(waveforms) else waveforms)[step]
            _add(self.traces, frame - round(BEFORE_MS * self.fs / 1e3), self.rng.normal(1, 0.05) * shape)
        self.trains += [whole] * scored

    def case(self) -> Case:
        return _case(self.traces, self.fs, self.positions, self.trains)


def _tetrode(seed) -> Case:
    bed = Bed(seed, WIRE_TETRODE, 60, distant=8)
    for place, snr in [((-8, -8, 12), 9), ((33, -8, 12), 12), ((-8, 33, 12), 16), ((33, 33, 12), 20)]:
        bed.fire(bed.neuron(place, snr).waveforms(0), bed.poisson(bed.rng.uniform(4, 10)))
    return bed.case()


def pulsation(seed, um=25, heart_hz=1.2, breath_hz=0.25) -> Case:
    """Tissue that moves along a dense probe with each heartbeat and breath, by up to ``um`` either way."""
    bed = Bed(seed, _neuropixels(32))

    def shift(time):
        return round(um / 2 * (np.sin(2 * np.pi * heart_hz * time) + np.sin(2 * np.pi * breath_hz * time)))

    for cell in bed.neurons(10, snr=(10, 20)):
        bank = {step: cell.waveforms(step) for step in range(-um, um + 1)}
        bed.fire(lambda time: bank[shift(time)], bed.poisson(bed.rng.uniform(5, 12)))
    return bed.case()


def large_cells(seed, reach_um=70, snr=25, channels=64) -> Case:
    """Among ordinary neurons, two whose spike falls off slowly, by 1/e in ``reach_um``."""
    bed = Bed(seed, _neuropixels(channels), 30, distant=30).populate(10)
    for depth in np.linspace(0, bed.positions[-1, 1], 4)[1:-1]:
        cell = bed.neuron((bed.rng.uniform(0, 48), depth, 20), snr)
        peak, cell.reach_um = np.abs(cell.waveforms(0)).max(), reach_um
        shape = cell.waveforms(0)
        bed.fire(shape * peak / np.abs(shape).max(), bed.poisson(8))
    return bed.case()


def wrong_map(seed, shuffled=True) -> Case:
    """A linear probe whose channels are not in the order that its map says."""
    case = Bed(seed, _column(32, 25), 30).populate(14).case()
    return replace(case, traces=case.traces[:, np.random.default_rng(seed).permutation(32)]) if shuffled else case


def out_of_brain(seed, outside=20, clicks=120, channels=32) -> Case:
    """A probe's top contacts are out of the brain. They share loud noise, and ringing clicks at random times."""
    bed = Bed(seed, _neuropixels(channels), 30, distant=10).populate(5, among=slice(0, 10))
    count, rng, ms = len(bed.traces), bed.rng, np.arange(90) / 30
    top, ring = bed.traces[:, channels - outside :], np.exp(-ms / 0.4) * np.sin(2 * np.pi * ms)
    top[:] = 12 * rng.standard_normal((count, outside)) + 60 * rng.standard_normal((count, 1)) * rng.normal(
        1, 0.1, outside
    )
    for frame in rng.integers(0, count - 100, clicks):
        _add(top, frame, np.outer(ring, rng.uniform(150, 500) * np.linspace(0.8, 1.2, outside)))
    return bed.case()


def coarse_steps(seed, steps_per_noise=0.7) -> Case:
    """A filtered tetrode, stored as integers so coarse that the noise is under one step."""
    case = _tetrode(seed)
    band = signal.butter(3, [300, 6000], "bandpass", fs=case.fs, output="sos")
    traces = signal.sosfiltfilt(band, case.traces.astype("float32"), axis=0)
    return replace(case, traces=(traces * steps_per_noise * 0.6745 / np.median(np.abs(traces))).round().astype("int16"))


def lost_samples(seed, per_s=3, longest=2, offset_uv=200) -> Case:
    """A tetrode whose link loses a sample or two now and then, and writes zeros. Each wire has its own offset."""
    case, rng = _tetrode(seed), np.random.default_rng(seed)
    traces = case.traces + rng.normal(0, 4 * offset_uv, 4).round().astype("int16")
    for start in rng.integers(100, len(traces) - 2000, int(per_s * len(traces) / case.fs)):
        traces[start : start + rng.integers(1, longest + 1)] = 0
    return replace(case, traces=traces)


CASES = {
    build.__name__: build for build in (pulsation, large_cells, wrong_map, out_of_brain, coarse_steps, lost_samples)
}
