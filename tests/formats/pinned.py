"""The recordings from which the stored models were learned, and what a frozen model makes of them."""

from unittest import mock

import numpy as np
from scipy import signal

from benchmarks import labs, scenarios
from spikeinterface_nss import OnlineSorter, sort_waveforms

CLEAR = {"fs": 12_000, "seconds": 8, "snr": (12, 20), "rates": (5, 8)}


def case_of(name):
    """A recording, and its channels' groups."""
    if name == "odd":
        return odd_case(), None
    if name == "dense":
        return scenarios.make("probe32", 20, positions=scenarios._column(12, 30), units=3, **CLEAR), None
    if name == "moving":
        places = scenarios._column(16, 20)
        return scenarios.make("probe32", 22, positions=places, units=4, drift_um=15, **CLEAR | {"seconds": 12}), None
    if name == "shank":
        return scenarios.make("probe32", 23, positions=scenarios._two_columns(10), units=3, **CLEAR), None
    if name == "groups":
        return scenarios.make("probe32", 21, positions=scenarios._column(3, 30), units=3, **CLEAR), ["a", "b", "b"]
    return scenarios.make("tetrode", 20, units=3, **CLEAR | {"seconds": 16}), None


def snippets_of(case):
    band = signal.butter(3, [300, 5000], "bandpass", fs=case.fs, output="sos")
    frames = case.frames[2:-2]
    return signal.sosfiltfilt(band, case.traces, axis=0)[frames[:, None] + np.arange(-14, 22)], frames


def short_snippets_of(case):
    """Of 1.25 ms. Every second one is shrunk into the noise, so that the third release made units of weak ones."""
    waveforms, frames = snippets_of(case)
    noise = np.random.default_rng(0).normal(0, 10, waveforms.shape)
    waveforms[::2] = 0.12 * waveforms[::2] + noise[::2]
    return waveforms[:, 10:25], frames


def frozen_spikes(name, path):
    """(spikes, 2): sample and unit."""
    case, _ = case_of(name)
    if name.endswith("snippets"):
        waveforms, frames = snippets_of(case) if name == "snippets" else short_snippets_of(case)
        return np.c_[frames, sort_waveforms(waveforms, frames, case.fs, model=path, learn=False)]
    spikes = OnlineSorter(case.fs, case.traces.shape[1], model=path, learn=False).process(case.traces)
    return np.c_[spikes["sample_index"], spikes["unit_id"]]


def odd_case():
    """A Purkinje cell's two kinds of spike and a neuron whose bursts shrink, which need tails and second templates."""
    with mock.patch.multiple(labs, SECONDS=40, FS=12_000):
        scene = labs.Scene(np.random.default_rng(20), neurons=False)
        labs.purkinje(scene)
        with mock.patch.object(labs, "FREE_CORNER", (-8, -8, 12)):
            labs.shrinking_bursts(scene)
        return scene.case()
