"""Ordinary recordings: every neuron has a good unit and nothing else has, or a warning says what was seen."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import everyday, scenarios
from spikeinterface_nss import OnlineSorter
from spikeinterface_nss.frontend.clipping import clipped_channels


def assert_right(case, spikes, units):
    good = units["unit_id"][units["quality"] == "good"]
    spikes = spikes[np.isin(spikes["unit_id"], good)]
    f1 = scenarios.f1_per_unit(case.frames, case.units, spikes["sample_index"], spikes["unit_id"], case.fs)
    assert f1.min() > 0.85 and len(good) == len(f1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [name for name in everyday.CASES if name not in ("clipped", "gain_step")])
def test_every_neuron_has_a_good_unit_and_nothing_else_has(sort, name):
    result = sort(case := everyday.CASES[name](20))[1]
    assert_right(case, result.spikes, result.units)
    assert not any("hum" in message for message in result.warnings)
    assert any("tone of about 830 Hz" in message for message in result.warnings) == (name == "steady_tone")


@pytest.mark.parametrize("gain", [0.25, 5])
@pytest.mark.parametrize("causal", [False, True])
def test_units_are_followed_through_a_step_of_gain(tetrode, sort, gain, causal):
    traces = tetrode.traces.copy()
    traces[430_000:] *= gain
    with pytest.warns(UserWarning) as told:
        result = sort(tetrode, traces, causal=causal)[1]
    (message,) = [str(warning.message) for warning in told if "gain changed" in str(warning.message)]
    assert float(message.split("factor of ")[1].split()[0]) == pytest.approx(gain, rel=0.1)
    before, after = (
        set(result.spikes["unit_id"][rows])
        for rows in np.split(np.arange(len(result.spikes)), [len(result.spikes) // 3])
    )
    assert (
        before == after
        and scenarios.score(tetrode, result.spikes["sample_index"], result.spikes["unit_id"], 26)["f1"] > 0.93
    )


def test_clipping_on_one_wire_is_told_of(short, sort):
    traces = short.traces.copy()
    traces[:, 2] = traces[:, 2].clip(np.quantile(traces[:, 2], 0.002))
    with pytest.warns(UserWarning, match="clips at the end of its range on channel 2\\."):
        sort(short, traces)
    sorter = OnlineSorter(short.fs, 4)
    with pytest.warns(UserWarning, match="clips at the end of its range on channel 2\\."):
        for chunk in np.array_split(traces, 200):
            sorter.process(chunk)


def test_coarse_steps_gaps_and_lost_frames_are_no_clipping(short):
    coarse, gaps, lost = np.rint(short.traces / 40).astype("i2"), short.traces.copy(), short.traces + 2000
    gaps[1000:2000], lost[::5000] = np.nan, 0
    assert [clipped_channels([traces]) for traces in (coarse, gaps, lost, 0 * coarse)] == [[]] * 4


def test_a_live_verdict_describes_the_present(tetrode):
    (sorter := OnlineSorter(tetrode.fs, 4)).process(tetrode.traces)
    assert set(sorter.verdicts["quality"]) == {"good"}
    sorter.process(np.random.default_rng(0).normal(0, 300, (8 * 20_000, 4)))
    assert "good" not in set(sorter.verdicts["quality"])


@pytest.fixture(scope="module")
def shared_reference():
    case = everyday.live_reference(20, snr=10, wires=4, pitch=500)
    return replace(case, traces=case.traces[:500_000])


def test_live_a_neuron_on_the_reference_is_one_doubted_unit_for_any_chunks_and_saves(shared_reference, sort, tmp_path):
    case = shared_reference
    whole = OnlineSorter(case.fs, 4, case.positions)
    spikes = whole.process(case.traces)
    assert len(whole.units) == len(set(spikes["unit_id"][spikes["sample_index"] > 13 * case.fs])) == 5
    assert sorted(whole.verdicts["quality"]) == ["good"] * 4 + ["mua"]
    assert sum(event.kind == "retirement" for event in whole.events) >= 3
    sorter, parts = OnlineSorter(case.fs, 4, case.positions), []
    for part in np.split(case.traces, [220_011, 400_003]):
        parts += [sorter.process(chunk) for chunk in np.array_split(part, 23)]
        sorter.save(tmp_path / "model.nss")
        sorter = OnlineSorter.load(tmp_path / "model.nss")
    assert np.array_equal(np.concatenate(parts), spikes) and sorter.events == whole.events
    causal = sort(case, causal=True)[1].spikes
    assert np.array_equal(causal["unit_id"][: len(spikes)], spikes["unit_id"])


@pytest.mark.parametrize("gain", [0.4, 2.5])
@pytest.mark.parametrize("causal", [False, True])
def test_a_step_of_gain_on_one_wire_is_named(tetrode, sort, gain, causal):
    traces = tetrode.traces.copy()
    traces[430_000:, 2] *= gain
    with pytest.warns(UserWarning) as told:
        sort(tetrode, traces, causal=causal)
    message, *_ = (str(warning.message) for warning in told if "noise on channel 2 changed" in str(warning.message))
    assert float(message.split("at about ")[1].split()[0]) == pytest.approx(430_000 / tetrode.fs, abs=4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_neurons_beside_an_artefact_that_never_stops_are_learned(sort):
    result = sort(case := everyday.CASES["mains_pulses"](11))[1]
    assert_right(case, result.spikes, result.units)
