"""What a stream gives depends on its samples alone."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter
from spikeinterface_nss.matching import match_buffer

LENGTH = 200_000
presets = pytest.mark.parametrize("preset", ["adaptive", "paper"])


def stream(case, cuts=(), traces=None, flush_at=None, between=lambda sorter: sorter, **params):
    traces = case.traces if traces is None else traces
    sorter, parts = OnlineSorter(case.fs, traces.shape[1], case.positions, **params), []
    edges = sorted({0, *cuts, flush_at or 0, len(traces)})
    for start, stop in zip(edges, edges[1:]):
        parts.append(sorter.process(traces[start:stop]))
        if stop == flush_at:
            parts.append(sorter.flush())
        sorter = between(sorter)
    return np.concatenate(parts), sorter.flush(), sorter.events


def assert_equal(a, b):
    assert len(a[0]) > 50
    assert np.array_equal(a[0], b[0]) and np.array_equal(a[1], b[1]) and a[2] == b[2]


@presets
@given(cuts=st.lists(st.integers(0, LENGTH), max_size=30), dense=st.integers(0, LENGTH - 2000), size=st.integers(1, 40))
def test_any_cutting_gives_the_same_spikes(short, preset, cuts, dense, size):
    assert_equal(stream(short, [*cuts, *range(dense, dense + 2000, size)], preset=preset), stream(short, preset=preset))


@presets
@given(power=st.integers(-20, 20))
def test_scaling_by_a_power_of_two_changes_nothing(short, preset, power):
    assert_equal(
        stream(short, traces=short.traces * np.float32(2.0**power), preset=preset), stream(short, preset=preset)
    )


@presets
@given(cuts=st.lists(st.integers(0, LENGTH), min_size=1, max_size=3), flush_at=st.none() | st.integers(1, LENGTH))
def test_saving_and_loading_changes_nothing(short, tmp_path, preset, cuts, flush_at):
    def reloaded(sorter):
        sorter.save(tmp_path / "model.nss")
        return OnlineSorter.load(tmp_path / "model.nss")

    params = {"preset": preset, "flush_at": flush_at}
    assert_equal(stream(short, cuts, between=reloaded, **params), stream(short, **params))


def test_a_probe_and_a_tetrode_together_for_any_chunks_and_threads(short, tmp_path):
    probe = scenarios.make("probe32", 20, fs=20_000, seconds=10, units=10, snr=(8, 20), rates=(8, 12))
    probe.traces, probe.positions = np.c_[probe.traces, short.traces], np.r_[probe.positions, short.positions + 2000]

    def reloaded(sorter):
        sorter.save(tmp_path / "model.nss")
        return OnlineSorter.load(tmp_path / "model.nss")

    whole = stream(probe)
    assert_equal(stream(probe, range(0, LENGTH, 333), n_jobs=2), whole)
    assert_equal(stream(probe, [90_001], between=reloaded), whole)
    assert (np.diff(whole[0]["sample_index"]) >= 0).all()


@presets
def test_causal_returns_what_a_live_run_emits(short, sort, preset):
    live, offline = np.concatenate(stream(short, preset=preset)[:2]), sort(short, causal=True, preset=preset)[1].spikes
    assert all(np.array_equal(live[name], offline[name]) for name in live.dtype.names)


@pytest.mark.filterwarnings("ignore:Mains hum")
@pytest.mark.parametrize("learn", [True, False])
def test_one_call_for_all_groups_gives_what_each_groups_own_loop_does(short, sort, tmp_path, monkeypatch, learn):
    """With hum, a gap, channels out of order, and too little room for the matches."""
    monkeypatch.setattr(match_buffer, "likely_matches", lambda *_: 20)
    traces = np.hstack([np.roll(short.traces, 20_011 * k, axis=0) for k in range(6)])[:, :21]
    traces[:, 8:] += 30 * np.sin(np.arange(LENGTH) * 2 * np.pi * 350 / short.fs)[:, None]
    traces[120_000:120_500], order = np.nan, np.random.default_rng(0).permutation(21)
    case, groups = replace(short, traces=traces[:, order], positions=None), order // 4
    params = {} if learn else {"model": tmp_path / "model.nss", "learn": False}
    if not learn:
        sort(case, groups=groups)[0].save(params["model"])
    live = np.concatenate(stream(case, range(0, LENGTH, 777), channel_groups=groups, **params)[:2])
    plain = sort(case, groups=groups, causal=True, **params)[1].spikes
    assert len(live) > 500 and all(np.array_equal(live[name], plain[name]) for name in live.dtype.names)


def test_spikes_come_within_four_milliseconds_of_signal(short):
    sorter, delays = OnlineSorter(short.fs, 4), []
    sorter.process(short.traces[:150_000])
    for stop in range(150_002, 170_000, 2):
        delays += list(stop - sorter.process(short.traces[stop - 2 : stop])["sample_index"])
    assert len(delays) > 20 and max(delays) < 0.0038 * short.fs


def test_a_late_neuron_is_born_within_its_first_hundred_spikes():
    case = scenarios.make("late", 20, seconds=80, units=4, snr=(8, 20), rates=(4, 8))
    spikes, _, events = stream(case)
    for neuron in (0, 1):
        truth = case.frames[case.units == neuron]
        trains = {unit: spikes["sample_index"][spikes["unit_id"] == unit] for unit in np.unique(spikes["unit_id"])}
        unit = max(trains, key=lambda unit: scenarios.coincidences(truth, trains[unit], 20))
        (born,) = [event.sample_index for event in events if event.unit_id == unit]
        assert truth[0] < born <= trains[unit][0] < truth[100]
    begun = [event.unit_id for event in events if event.kind in ("birth", "split")]
    assert len(set(begun)) == len(begun)


@pytest.mark.parametrize(
    ("chunk", "message"),
    [(np.zeros((4, 100)), "transposed"), (np.zeros((100, 3)), "4 channels"), (np.zeros((9, 4), complex), "complex")],
)
def test_a_refused_chunk_leaves_the_sorter_usable(short, chunk, message):
    def refused(sorter):
        with pytest.raises(ValueError, match=message):
            sorter.process(chunk)
        return sorter

    assert_equal(stream(short, [100_000], between=refused), stream(short))


def test_a_field_potential_stream_is_refused():
    with pytest.raises(ValueError, match="2500 Hz is too low.*LFP"):
        OnlineSorter(2500, 4)


def test_many_channels_without_positions_are_warned_of():
    with pytest.warns(UserWarning, match="assumed to lie in their order on a line"):
        OnlineSorter(30_000, 16)


def test_the_paper_preset_refuses_a_large_group():
    with pytest.raises(ValueError, match="at most 16 channels.*preset='adaptive'"):
        OnlineSorter(30_000, 32, np.c_[np.zeros(32), 20 * np.arange(32)], preset="paper")
