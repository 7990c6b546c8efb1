"""The artefact of stimuli is subtracted, and the spikes that they evoke are kept."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import tagging
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.pipeline import Protocol, sort_recording
from spikeinterface_nss.stimuli.artefact import STIMULUS_EDGE, Artefact, EdgeShape, Sizes
from spikeinterface_nss.stimuli.cleaning import CleanReader

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("form", "layout"),
    [
        ("varied", "tetrode"),
        *(pytest.param(form, "tetrode", marks=slow) for form in ("punctual", "silent", "brief", "saturating")),
        pytest.param("step", "probe", marks=slow),
    ],
)
def test_a_tagged_neuron_keeps_its_evoked_spikes_and_no_unit_is_born_of_the_artefact(form, layout):
    form = replace(tagging.FORMS[form], count=60)
    tagged = tagging.make(form, layout, 20, seconds=25)
    result = tagging.sort(tagged.case, tagged.case.traces, tagged.stimuli)
    found = tagging.judge(tagged, result)
    assert found["evoked spikes kept"] >= 0.9 and not found["further good units"]
    assert not found["others that seem to answer"] and found["latency (ms)"] == pytest.approx(form.latency_ms, abs=0.15)
    answer = result.stimulation.responses[np.nanargmax(result.stimulation.responses["stimulus_latency_ms"])]
    assert answer["stimulus_reliability"] == pytest.approx(len(tagged.evoked) / 60, abs=0.08)
    assert answer["stimulus_jitter_ms"] == pytest.approx(form.jitter_ms, abs=0.07)
    assert not answer["stimulus_waveform_correlation"] < 0.95
    assert len(result.gaps) == (60 if np.isfinite(form.rail_uv) else 0)


@given(st.integers(0, 2000), st.integers(0, 1000), st.integers(0, 1))
def test_the_subtraction_is_the_plain_sum_however_the_signal_is_read(start, length, segment):
    rng, sizes = np.random.default_rng(0), Sizes.at(10_000)
    shapes = [EdgeShape(rng.normal(size=(2, sizes.length, 3)), slice(0, 5), None) for _ in range(2)]
    edges = np.array([(0, 2, 0), (0, 90, 1), (0, 2990, 0), (1, 700, 1)], STIMULUS_EDGE)
    weights, levels = rng.normal(size=(4, 2)).astype("f4"), np.float32([1, 2, 3])
    artefact = Artefact(sizes, levels, shapes, edges, weights, np.array([[1, 50, 60]]))
    expected = np.zeros((2, 5000, 3))  # from 1000 samples before each segment
    for (own, sample, kind), weight in zip(edges.tolist(), weights):
        course = np.cumsum(np.tensordot(weight, shapes[kind].basis, 1) * levels, axis=0)
        course = np.r_[course, course[-1] * np.cos(np.linspace(0, np.pi / 2, sizes.fade))[:, None] ** 2]
        expected[own, 1000 + sample - sizes.before :][: len(course)] -= course
    expected[1, 1050:1060] = expected[0, 1300:1900] = np.nan
    read = CleanReader(lambda _, a, b: np.zeros((b - a, 3), "i2"), artefact, np.array([[0, 400, 500], [0, 300, 900]]))
    found = read(segment, start, start + length)
    assert np.allclose(found, expected[segment, 1000 + start :][:length], atol=1e-3, equal_nan=True)
    assert np.array_equal(found, read(segment, 0, 3000)[start : start + length], equal_nan=True)


@slow
def test_a_tetrode_that_saturates_costs_another_nothing():
    form = replace(tagging.FORMS["step"], count=40)
    tagged = tagging.make(form, "tetrode", 20, seconds=15)
    railed = tagging.make(replace(form, uv=(5000, 9000), rail_uv=2500), "tetrode", 20, seconds=15).case.traces
    traces = np.hstack([tagged.case.traces, railed])
    model = Model.start(tagged.case.fs, 8, None, np.arange(8) // 4, {})
    with pytest.warns(UserWarning, match="In group 1, about 10"):
        result = sort_recording(
            model, lambda _, a, b: traces[a:b], [len(traces)], range(8), None, Protocol(tagged.stimuli)
        )
    assert set(result.gaps["group"]) == {1} and tagging.judge(tagged, result)["evoked spikes kept"] > 0.9
