"""One neuron, one id: through drift, jumps and silence, and from one recording to the next."""

from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.full as si

from benchmarks import field, scenarios
from spikeinterface_nss import OnlineSorter, read_motion
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.slow

FS, PROBE, JUMP_S = 12_000, scenarios._two_columns(24), 24.3


def recorded(path, seconds, positions=PROBE, neurons=range(14), awake=lambda neuron, times: times > 0, seed=0):
    """The same neurons in every call, at ``path(times)`` µm along the probe."""
    rng, cells = np.random.default_rng(seed), np.random.default_rng(20)
    low, high = positions.min(axis=0), positions.max(axis=0)
    places = scenarios._places(cells, np.array([low, high]) + [[0, 40], [0, -40]] * np.array(len(positions) > 4), 16)
    shapes = [scenarios._Neuron(cells, place, positions, FS, cells.uniform(10, 22)) for place in places]
    traces, trains = scenarios._noise(rng, positions, FS, seconds * FS, True), []
    for neuron in neurons:
        times = scenarios._spike_times(rng, 9.0, 0.0, seconds, bursty=False)
        times = times[awake(neuron, times)]
        shifts, (whole, phase) = np.rint(2 * path(times)) / 2, np.divmod(times * FS, 1)
        bank = {shift: shapes[neuron].waveforms(shift) for shift in np.unique(shifts)}
        for frame, step, shift in zip(whole.astype(int), (phase * scenarios.PHASES).astype(int), shifts):
            scenarios._add(traces, frame - round(scenarios.BEFORE_MS * FS / 1e3), bank[shift][step])
        trains.append(whole.astype(int))
    case = field._case(traces, FS, positions, trains)
    return replace(case, units=np.array(neurons)[case.units])


def ids(case, spikes, start_s=0, stop_s=1e6):
    """The unit that has most of each neuron's spikes over a stretch, or -1."""
    inside, found = (case.frames > start_s * FS) & (case.frames < stop_s * FS), {}
    trains = {unit: spikes["sample_index"][spikes["unit_id"] == unit] for unit in np.unique(spikes["unit_id"])}
    for neuron in np.unique(case.units[inside]):
        truth = case.frames[inside & (case.units == neuron)]
        shared = {unit: scenarios.coincidences(truth, train, 6) for unit, train in trains.items()}
        found[neuron] = max(shared, key=shared.get) if max(shared.values()) > len(truth) / 2 else -1
    return found


def drift_and_jump(times):
    return 0.25 * times + 26.0 * (times > JUMP_S)


@pytest.fixture(scope="module")
def moving():
    return recorded(drift_and_jump, 40)


def test_a_drift_and_a_jump_are_measured_and_undone(moving, tmp_path):
    sorting = si.run_sorter("nss", moving.recording(), folder=tmp_path / "sorted")
    found = scenarios.score(moving, *scenarios.spikes_of(sorting))
    assert found["f1"] > 0.93 and found["spurious_units"] <= 1
    motion = read_motion(tmp_path / "sorted")
    assert isinstance(motion, si.Motion) and motion.direction == "y"
    assert np.sqrt(np.mean((motion.displacement[0].T - drift_and_jump(motion.temporal_bins_s[0])) ** 2)) < 3
    events = Result.load(tmp_path / "sorted").events
    assert events["sample_index"][events["kind"] == "jump"] / FS == pytest.approx([JUMP_S], abs=0.3)
    with pytest.raises(ValueError, match="group=7 has no motion"):
        read_motion(tmp_path / "sorted", group=7)


def test_motion_can_be_turned_off(moving, tmp_path):
    sorting = si.run_sorter("nss", moving.recording(), folder=tmp_path / "sorted", motion=False)
    assert scenarios.score(moving, *scenarios.spikes_of(sorting))["f1"] < 0.9
    with pytest.raises(ValueError, match="holds no motion"):
        read_motion(tmp_path / "sorted")


def test_live_the_ids_are_back_within_a_second_for_any_chunks_threads_and_saves(moving, tmp_path):
    whole = OnlineSorter(FS, 24, PROBE)
    spikes = whole.process(moving.traces)
    before, after = ids(moving, spikes, JUMP_S - 5, JUMP_S), ids(moving, spikes, JUMP_S + 1, JUMP_S + 2.5)
    assert sum(after[neuron] == unit >= 0 for neuron, unit in before.items()) >= 12
    assert [event.sample_index / FS - JUMP_S for event in whole.events if event.kind == "jump"] == pytest.approx(
        [0.5], abs=0.5
    )
    sorter, parts = OnlineSorter(FS, 24, PROBE, n_jobs=2), []
    for part in np.split(moving.traces, (FS * (JUMP_S + np.array([-9, 0.1, 0.77, 1.9, 3.4]))).astype(int)):
        parts += [sorter.process(chunk) for chunk in np.array_split(part, 17)]
        sorter.save(tmp_path / "model.nss")
        sorter = OnlineSorter.load(tmp_path / "model.nss")
    assert np.array_equal(np.concatenate(parts), spikes) and sorter.events == whole.events


def test_a_silent_unit_moves_with_the_others(sort):
    case = recorded(drift_and_jump, 40, awake=lambda neuron, times: (neuron > 2) | (np.abs(times - 23) > 9))
    spikes = sort(case, causal=True)[1].spikes
    before, after = ids(case, spikes, 9, 14), ids(case, spikes, 36)
    assert all(after[neuron] == before[neuron] >= 0 for neuron in range(3))


@pytest.mark.parametrize("causal", [False, True])
def test_on_a_tetrode_a_neuron_returns_after_minutes(sort, causal):
    case = recorded(
        lambda times: times / 100, 240, scenarios.WIRE_TETRODE, range(4), lambda n, t: (n > 1) | (np.abs(t - 120) > 95)
    )
    spikes = sort(case, causal=causal)[1].spikes
    assert ids(case, spikes, 15, 25) == ids(case, spikes, 220) and len(np.unique(spikes["unit_id"])) == 4


@pytest.mark.parametrize(("overnight_um", "learn"), [(-32.0, True), (14.0, True), (-32.0, False)])
def test_a_model_finds_its_units_after_the_probe_has_moved(sort, tmp_path, overnight_um, learn):
    monday = recorded(lambda times: 0 * times, 20)
    tuesday = recorded(lambda times: 0 * times + overnight_um, 20, neurons=range(2, 16), seed=1)
    model, first = sort(monday)
    model.save(tmp_path / "model.nss")
    second = sort(tuesday, model=tmp_path / "model.nss", learn=learn)[1]
    old, new = ids(monday, first.spikes), ids(tuesday, second.spikes)
    kept = [old[neuron] for neuron in range(2, 14) if new[neuron] == old[neuron] >= 0]
    assert len(kept) >= 10
    if learn:
        assert min(new[14], new[15]) > max(old.values()) and not {old[0], old[1]} & set(new.values())
        assert np.nanmedian(second.units["match_confidence"][np.isin(second.units["unit_id"], kept)]) > 0.8
        assert np.isnan(second.units["match_confidence"][second.units["unit_id"] == new[15]]).all()
