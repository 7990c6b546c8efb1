"""Ordinary recordings: short shanks, neurons that vary, sleep, cultures, light, shared wiring, range and gain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import signal

from benchmarks.field import _neuropixels
from benchmarks.hazards import Bed, _tetrode
from benchmarks.scenarios import PHASES, WIRE_TETRODE, Case, _add

CORNERS = (-8, -8, 12), (33, -8, 12), (-8, 33, 12), (33, 33, 12)


def _grid(count: int, pitch: float) -> np.ndarray:
    return float(pitch) * np.c_[np.arange(count) % 4, np.arange(count) // 4]


def _refractory(times: np.ndarray) -> np.ndarray:
    """In order, and without those that come within 3 ms of the one before."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-1) > 0.003]


def _fire_sized(bed: Bed, shape: np.ndarray, times: np.ndarray, sizes) -> None:
    size = dict(zip(times, sizes))
    bed.fire(lambda time: size[time] * shape, times)


def _wires(seed, count, pitch, snr) -> Bed:
    """Electrodes too far apart to share a neuron, with one neuron on each."""
    bed = Bed(seed, _grid(count, pitch), 30)
    for place, size in zip(bed.positions, bed.rng.permutation(np.geomspace(*snr, count))):
        bed.fire(bed.neuron((*place, 15), size).waveforms(0), bed.poisson(bed.rng.uniform(4, 10)))
    return bed


def short_shank(seed, kept=16, beside=16, cells=12, hz=(2, 4), apart=28, seconds=60) -> Case:
    """A shank of ``kept`` close contacts, with clear neurons ``beside`` them."""
    bed = Bed(seed, _neuropixels(28), seconds)
    for cell in bed.neurons(cells, apart=apart, among=slice(0, beside)):
        bed.fire(cell.waveforms(0), bed.poisson(bed.rng.uniform(*hz)))
    case = bed.case()
    return replace(case, traces=case.traces[:, :kept].copy(), positions=case.positions[:kept])


def varied(seed, spread=0.18, wires=0.0, probe=False) -> Case:
    """Clear neurons whose size varies from spike to spike by ``spread``, and on each wire by a further ``wires``."""
    bed = Bed(
        seed, _neuropixels(32) if probe else WIRE_TETRODE, 60 if probe else 180, 20_000, distant=32 if probe else 12
    )
    for cell in bed.neurons(12 if probe else 6, apart=25, snr=(9, 25)):
        shape, normal = cell.waveforms(0), bed.rng.normal
        bed.fire(
            lambda _: shape * np.exp(spread * normal()) * (1 + wires * normal(size=shape.shape[2])),
            bed.poisson(bed.rng.uniform(2, 8)),
        )
    return bed.case()


def ripples(seed, uv=180, hz=185, gap_s=0.8) -> Case:
    """A pyramidal layer in sleep. Neurons fire in the troughs of ripples of about ``uv``. No ripple is a unit."""
    bed = Bed(seed, _neuropixels(32), 60)
    rng, starts = bed.rng, np.cumsum(0.2 + bed.rng.exponential(gap_s, 150))
    starts = starts[starts < 59]
    for cell in bed.neurons(8, apart=40, among=slice(0, 24), snr=(10, 20)):
        joined = starts[rng.random(len(starts)) < 0.3]
        troughs = np.concatenate([start + rng.choice(10, rng.integers(1, 4), replace=False) / hz for start in joined])
        bed.fire(cell.waveforms(0), _refractory(np.r_[bed.poisson(rng.uniform(1.5, 4)), rng.normal(troughs, 6e-4)]))
    t, layer = np.arange(-300, 1950) / bed.fs, np.exp(-(((bed.positions[:, 1] - 110) / 100) ** 2))
    for start in starts:
        wave = -np.cos(2 * np.pi * hz * rng.normal(1, 0.08) * t) * signal.windows.hann(len(t))
        _add(bed.traces, int(start * bed.fs) - 300, np.outer(wave, uv * rng.uniform(0.5, 1.5) * layer))
    return bed.case()


def thalamic_bursts(seed, first_ms=2.2, shrink=0.88, asleep_s=25, cells=10) -> Case:
    """Relay cells fire singly, and then, in sleep, in bursts of two to six spikes that begin ``first_ms`` apart."""
    bed = Bed(seed, _neuropixels(32), 60)
    rng = bed.rng
    for cell in bed.neurons(cells, snr=(12, 22)):
        awake = bed.poisson(rng.uniform(6, 14))
        awake, starts = awake[awake < asleep_s], asleep_s + np.cumsum(0.15 + rng.exponential(0.4, 100))
        lengths = rng.integers(2, 7, len(starts))
        gaps = [np.r_[0, first_ms * 1.2 ** np.arange(n - 1) * rng.normal(1, 0.1, n - 1)] / 1e3 for n in lengths]
        times = np.concatenate([awake, *(start + np.cumsum(own) for start, own in zip(starts, gaps))])
        _fire_sized(bed, cell.waveforms(0), times, shrink ** np.concatenate([0 * awake, *map(np.arange, lengths)]))
    return bed.case()


def network_bursts(seed, shrink=0.5, hz=90, recovery_s=0.25, spikes=30, fs=20_000) -> Case:
    """A culture, with a neuron on each electrode. In a burst, spikes lose up to ``shrink`` of their size."""
    bed = Bed(seed, _grid(8, 200), 90, fs)
    rng, starts = bed.rng, np.cumsum(bed.rng.uniform(2, 5, 45))
    for place in bed.positions:
        cell = bed.neuron((*place, 15), rng.uniform(16, 28))
        gaps = 0.004 + rng.gamma(3, (1 / hz - 0.004) / 3, (len(starts), spikes)) * np.linspace(0.6, 2, spikes)
        bursts = rng.uniform(starts, starts + 0.03)[:, None] + np.cumsum(gaps, axis=1)
        times, tired, sizes = _refractory(np.r_[bursts.ravel(), bed.poisson(0.7)]), 0.0, []
        for gap in np.diff(times, prepend=-1):
            tired *= np.exp(-gap / recovery_s)
            sizes.append(1 - shrink * tired)
            tired += 0.25 * (1 - tired)
        _fire_sized(bed, cell.waveforms(0), times, sizes)
    return bed.case()


def gain_step(seed, gain=5.0, at=0.5) -> Case:
    """Two files of one tetrode, end to end. The second was saved on another scale. The neurons keep their ids."""
    case = _tetrode(seed)
    traces = case.traces.astype("float32")
    traces[int(at * len(traces)) :] *= gain
    return replace(case, traces=traces.round().astype("int16"))


def clipped(seed, range_uv=450, snr=(9, 14, 25, 40)) -> Case:
    """A wideband tetrode. In the troughs of a field potential of 300 µV, large spikes reach the end of the range."""
    bed = Bed(seed, WIRE_TETRODE, 60, distant=8)
    for corner, size in zip(CORNERS, snr):
        bed.fire(bed.neuron(corner, size).waveforms(0), bed.poisson(bed.rng.uniform(4, 10)))
    bed.traces = bed.traces.clip(-range_uv, range_uv)
    return bed.case()


def knocks(seed, per_s=2.0, tetrodes=6, spread=0.2, uv=(80, 300), hz=(700, 1200)) -> Case:
    """A drive of tetrodes. Each knock rings on all of them at once, with a size that differs from wire to wire."""
    bed = Bed(seed, np.concatenate([WIRE_TETRODE + [400.0 * index, 0] for index in range(tetrodes)]), 40)
    rng, ms = bed.rng, np.arange(120) / 30
    for index in range(tetrodes):
        for corner, snr in zip(CORNERS, (10, 14, 18)):
            bed.fire(bed.neuron(np.add(corner, (400 * index, 0, 0)), snr).waveforms(0), bed.poisson(rng.uniform(4, 10)))
    gains = rng.normal(1, spread, 4 * tetrodes)
    for frame in rng.integers(0, len(bed.traces) - 200, int(per_s * bed.seconds)):
        ring = -np.exp(-ms / 0.5) * np.sin(2 * np.pi * rng.uniform(*hz) / 1e3 * ms)
        _add(bed.traces, frame, np.outer(ring, rng.uniform(*uv) * gains))
    return bed.case()


def live_reference(seed, snr=8, wires=8, pitch=250) -> Case:
    """Microwires whose reference has a neuron, which shows upside down on all. It may be one unit, but no more."""
    bed = _wires(seed, wires, pitch, (10, 20))
    shape = bed.neuron((0, 0, 15), 1).waveforms(0)[:, :, :1]
    bed.fire(-snr * shape * np.ones(wires), bed.poisson(6), scored=False)
    return bed.case()


def crosstalk(seed, share=0.5, pairs=((0, 14), (3, 12), (5, 6)), count=16) -> Case:
    """A Utah array on which ``pairs`` of electrodes, not all neighbours, leak into each other."""
    bed = _wires(seed, count, 400, (12, 25))
    for pair in map(list, pairs):
        bed.traces[:, pair] = bed.traces[:, pair] @ np.array([[1, share], [share, 1]]) / (1 + share)
    return bed.case()


def light_pulses(seed, uv=400, rise_ms=0.3, decay_ms=2.0, reach_um=120, pulse_ms=10, hz=5) -> Case:
    """Light falls on a probe's top. Each pulse gives a transient as it starts, and its mirror as it ends."""
    bed = Bed(seed, _neuropixels(32), 40).populate(10)
    ms = np.arange(round(30 * (pulse_ms + 8 * decay_ms))) / 30
    on, off = (np.exp(-since / decay_ms) - np.exp(-since / rise_ms) for since in (ms, (ms - pulse_ms).clip(0)))
    gains = np.exp(-np.abs(bed.positions[:, 1] - 300) / reach_um) * bed.rng.normal(1, 0.15, 32)
    for start in np.arange(1, 39, 1 / hz):
        _add(bed.traces, round(start * bed.fs), np.outer((off - on) / np.abs(off - on).max(), uv * gains))
    return bed.case()


def mains_pulses(seed, uv=140, hz=50, spread=0.4, ring_hz=1200) -> Case:
    """A probe with a poor ground. Each cycle of the mains gives one sharp pulse on all contacts, of unequal size."""
    bed = Bed(seed, _neuropixels(32), 40).populate(10)
    gains, ms = bed.rng.normal(1, spread, 32), (np.arange(60) - np.arange(PHASES)[:, None] / PHASES).clip(0) / 30
    pulse = -np.exp(-ms / 0.3) * np.sin(2 * np.pi * ring_hz / 1e3 * ms)
    bed.fire(
        uv * pulse[:, :, None] * gains, np.cumsum(1 / (hz + 0.03 * np.sin(np.arange(40 * hz) / 400))), scored=False
    )
    return bed.case()


def steady_tone(seed, uv=150, hz=830) -> Case:
    """A tone and two overtones on all contacts, as from an electric fish or a scanner. It is not the mains."""
    bed = Bed(seed, _neuropixels(32), 30).populate(10)
    phase = 2 * np.pi * np.cumsum(hz + 2 * np.sin(np.arange(len(bed.traces)) / bed.fs / 3)) / bed.fs
    for harmonic, size in enumerate((1, 0.4, 0.2), 1):
        gains, lags = uv * size * np.linspace(0.6, 1.4, 32) * bed.rng.normal(1, 0.1, 32), bed.rng.normal(0, 0.2, 32)
        bed.traces += np.c_[np.sin(harmonic * phase), np.cos(harmonic * phase)] @ (gains * [np.cos(lags), np.sin(lags)])
    return bed.case()


CASES = {
    build.__name__: build
    for build in (
        short_shank, varied, ripples, thalamic_bursts, network_bursts, gain_step, clipped, knocks, live_reference,
        crosstalk, light_pulses, mains_pulses, steady_tone,
    )
}  # fmt: skip
