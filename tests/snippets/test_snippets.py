"""Waveforms that are already cut."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter, sort_waveforms


@pytest.fixture(scope="module")
def snippets(tetrode):
    filtered = signal.sosfiltfilt(
        signal.butter(3, [300, 5000], "bandpass", fs=20_000, output="sos"), tetrode.traces, axis=0
    )
    return filtered[tetrode.frames[2:-2, None] + np.arange(-24, 36)], tetrode.frames[2:-2]


@pytest.mark.parametrize(("params", "least"), [({}, 0.9), ({"causal": True}, 0.85), ({"preset": "paper"}, 0.2)])
def test_snippets(tetrode, snippets, params, least):
    labels = sort_waveforms(*snippets, 20_000, **params)
    assert scenarios.score(tetrode, snippets[1][labels >= 0], labels[labels >= 0], after_s=20)["f1"] > least


def test_a_model_learned_on_snippets_labels_them_alike_in_any_order(snippets, tmp_path):
    labels = sort_waveforms(*snippets, 20_000, save_model=tmp_path / "model.nss")
    again = sort_waveforms(snippets[0][::-1], snippets[1][::-1], 20_000, model=tmp_path / "model.nss", learn=False)
    assert np.mean(again[::-1] == labels) > 0.97
    for few in (snippets[0][:0], snippets[0][:1], snippets[0][[0, 0, 0]], snippets[0][:4, 18:36]):
        assert sort_waveforms(few, np.arange(len(few)), 20_000).tolist() == [-1] * len(few)
    with pytest.raises(ValueError, match="The axes are"):
        sort_waveforms(snippets[0].transpose(0, 2, 1), snippets[1], 20_000)


@pytest.fixture(scope="module")
def wire():
    """cut(ms, crossing) gives three neurons' snippets at 24 kHz, their frames, and a scorer of their labels."""
    case = scenarios.make("wire", 10, seconds=60)
    band = signal.butter(2, [300, 6000], "bandpass", fs=case.fs, output="sos")

    def cut(ms, crossing):
        """At the peak after a filter without phase shift, or at a threshold crossing after a causal one."""
        trace = (signal.sosfilt if crossing else signal.sosfiltfilt)(band, case.traces[:, 0])
        threshold, length = 4.5 * np.median(np.abs(trace)) / 0.6745, round(24 * ms)
        frames = signal.find_peaks(-trace, threshold, distance=30)[0][5:-5]
        frames -= crossing * np.argmax(trace[frames[:, None] - np.arange(1, 30)] > -threshold, axis=1)
        nearest = np.abs(case.frames - frames[:, None]).argmin(axis=1)
        truth = replace(case, frames=case.frames[nearest], units=case.units[nearest])

        def score(labels):
            return scenarios.score(truth, frames[labels >= 0], labels[labels >= 0])["f1"], len(set(labels) - {-1})

        return trace[frames[:, None] + np.arange(length) - length // 4, None], frames, score

    return cut


@pytest.mark.parametrize(
    ("ms", "crossing", "least"), [(1, False, 0.9), (1.3, False, 0.9), (1, True, 0.58), (1.3, True, 0.85)]
)
def test_short_snippets_of_one_wire(wire, tmp_path, ms, crossing, least):
    """The first millisecond after a crossing barely holds the smallest of the three neurons."""
    waveforms, frames, score = wire(ms, crossing)
    labels = sort_waveforms(waveforms, frames, 24_000, save_model=tmp_path / "model.nss")
    f1, units = score(labels)
    assert f1 > least and units <= 4
    again = sort_waveforms(4 * waveforms, frames, 24_000, model=tmp_path / "model.nss", learn=False)
    assert np.mean(again == labels) > 0.95


def test_unknown_times_tell_nothing_even_if_the_snippets_come_by_size(wire):
    waveforms, frames, score = wire(1.3, False)
    order = np.argsort(waveforms.min(axis=(1, 2)))
    found = [sort_waveforms(waveforms[order], times, 24_000) for times in (None, 0 * frames, np.arange(len(frames)))]
    f1, units = score(found[0][np.argsort(order)])
    assert f1 > 0.85 and units == 3 and all(np.array_equal(found[0], labels) for labels in found)


def test_snippets_get_verdicts_and_may_point_either_way(snippets, tmp_path):
    short = snippets[0][:, 18:40], snippets[1], 20_000
    labels = sort_waveforms(*short, save_model=tmp_path / "model.nss")
    verdicts = OnlineSorter.load(tmp_path / "model.nss").verdicts
    assert set(verdicts["unit_id"]) == set(labels) - {-1} and (verdicts["quality"] == "good").sum() >= 3
    assert np.mean(sort_waveforms(-short[0], *short[1:]) == labels) > 0.99


@pytest.mark.parametrize("channels", [2, 12])
def test_small_neurons_that_vary_and_drift_are_found_on_any_count_of_wires(channels):
    rng, lags = np.random.default_rng(0), np.arange(-8, 24)
    truth, frames = rng.integers(3, size=3000), np.cumsum(rng.integers(100, 3000, 3000))
    course = 0.4 * np.exp(-((lags - 9) ** 2) / 40) - np.exp(-(lags**2) / 10)
    patterns = np.zeros((3, channels))
    patterns[:, [0, -1]] = [[5, 1], [4, 4], [0.5, 5]]
    sizes = np.exp(rng.normal(0, 0.12, 3000)) * np.linspace(1.2, 0.85, 3000)
    waveforms = (sizes[:, None] * course)[..., None] * patterns[truth, None] + rng.normal(size=(3000, 32, channels))
    labels = sort_waveforms(waveforms, frames, 30_000)
    assert scenarios.f1_per_unit(frames, truth, frames[labels >= 0], labels[labels >= 0], 30_000).min() > 0.9


def test_snippets_without_noise_are_sorted():
    lags, frames = np.arange(-8, 24), 1000 * np.arange(200)
    shapes = -np.exp(-(lags**2) / 10)[:, None] * np.array([[[100, 20]], [[30, 80]]])
    assert sort_waveforms(shapes[[0] * 200], frames, 30_000).tolist() == [0] * 200
    labels = sort_waveforms(shapes[[0, 1] * 100], frames, 30_000)
    assert sorted(labels[:2]) == [0, 1] and np.array_equal(labels, np.tile(labels[:2], 100))
    assert len(set(sort_waveforms(np.ones((200, 32, 4)), frames, 30_000))) == 1
