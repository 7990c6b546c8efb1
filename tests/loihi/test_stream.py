"""``backend="chip"``, and the export of its network."""

import numpy as np
import pytest

from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter, loihi, sort_waveforms
from spikeinterface_nss.curation.reasons import Reason
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.learning.bank import build_shown_bank
from spikeinterface_nss.storage.container import FileError, read_archive, write_archive


def f1(case, samples, units):
    return scenarios.score(case, samples, units)["f1"]


def test_the_backend_sorts_like_the_host(short, sort):
    host, chip = (sort(short, backend=backend)[1].spikes for backend in ("host", "chip"))
    assert not np.array_equal(host["amplitude"], chip["amplitude"])
    ours, theirs = (f1(short, spikes["sample_index"], spikes["unit_id"]) for spikes in (chip, host))
    assert ours > max(theirs - 0.02, 0.7)
    _, left, right = np.intersect1d(host["sample_index"], chip["sample_index"], return_indices=True)
    assert len(left) > len(host) / 2
    assert np.median(np.abs(chip["amplitude"][right] / host["amplitude"][left] - 1)) < 0.05


def test_live_labels_come_within_6_ms_whatever_the_chunks_or_a_save(short, tmp_path):
    def start():
        return OnlineSorter(short.fs, 4, short.positions, backend="chip")

    whole, sorter, parts, delays = start().process(short.traces), start(), [], []
    reloads = (110_060, 110_300, 149_000, 150_200)  # around 5.5 s and 7.5 s, where new weights are loaded
    saves = {*reloads, *(short.frames[short.frames > 160_000][:3] + 60).tolist()}  # and with spikes under way
    edges = sorted({0, 70_001, *range(170_000, 180_000, 2), *saves, len(short.traces)})
    for begin, end in zip(edges, edges[1:]):
        parts.append(sorter.process(short.traces[begin:end]))
        delays += (end - parts[-1]["sample_index"]).tolist() if end - begin == 2 else []
        if end in saves:
            sorter.save(tmp_path / "model.nss")
            sorter = OnlineSorter.load(tmp_path / "model.nss")
    assert len(whole) > 100 and np.array_equal(whole, np.concatenate(parts))
    assert (np.diff(whole["sample_index"]) >= 0).all()
    assert len(delays) > 5 and max(delays) < 6e-3 * short.fs


def test_artefacts_and_gaps_give_no_spikes(short, stream_export, sort):
    traces = short.traces.copy()
    traces[60_000:60_200] += 1e4 * np.hanning(200)[:, None] * np.sin(np.arange(200))[:, None]
    traces[90_000:94_000] = np.nan
    result = sort(short, traces, backend="chip", model=stream_export[0], learn=False)[1]
    assert len(result.gaps) == 2 and len(result.spikes) > 200
    assert not (np.searchsorted([60_000, 60_200, 90_000, 94_000], result.spikes["sample_index"]) % 2).any()


def test_bouts_of_noise_are_left_out(short, stream_export, sort):
    bouts = np.arange(len(short.traces)) % 10_000 >= 9000  # 50 ms in each half second
    noise = np.random.default_rng(0).standard_normal(short.traces.shape, np.float32)
    traces = short.traces + 4 * np.diff(short.traces, axis=0).std() * bouts[:, None] * noise
    quiet, loud = (sort(short, x, backend="chip", model=stream_export[0], learn=False)[1] for x in (None, traces))
    assert len(quiet.gaps) == 0 and 0.08 < (loud.gaps["stop"] - loud.gaps["start"]).sum() / len(traces) < 0.13
    assert f1(short, loud.spikes["sample_index"], loud.spikes["unit_id"]) > 0.8


def test_the_export_is_the_backends_network(short, stream_export, sort):
    model, path = stream_export
    spikes = sort(short, backend="chip", model=model, learn=False)[1].spikes
    (network,) = loihi.load(path)
    run = loihi.simulate(network, inputs := network.encode_traces(short.traces))
    near = np.abs(run.sample_indices[:, None] - spikes["sample_index"]) <= 1  # the TDQs start with other carries
    shared = (near & (run.labels[:, None] == spikes["unit_id"])).sum()
    assert shared > 0.98 * max(len(spikes), len(run.labels)) and f1(short, run.sample_indices, run.labels) > 0.9
    estimated, counted = loihi.cost(network), loihi.cost(network, inputs)
    assert estimated["operations_per_s"] == pytest.approx(counted["operations_per_s"], rel=0.1)
    assert estimated["paper"]["operations_per_s"] == pytest.approx(counted["paper"]["operations_per_s"], rel=0.3)
    with pytest.raises(OverflowError, match="16 bits"):
        loihi.simulate(network, inputs * 100)


def test_a_tetrode_takes_few_more_operations_than_the_papers_network(short, stream_export):
    (network,) = loihi.load(stream_export[1])
    cost = loihi.cost(network, network.encode_traces(short.traces))
    assert cost["operations_per_s"] < 1.5 * cost["paper"]["operations_per_s"]


def test_fewer_bits_take_fewer_operations(stream_export, tmp_path):
    networks = [loihi.export(stream_export[0], tmp_path / "x.npz", network="stream", bit_width=n)[0] for n in (1, 2, 8)]
    one, two, eight = (loihi.cost(network)["operations_per_s"] for network in networks)
    assert max(one, two) < eight


def test_the_command_prints_both_networks(stream_export, nss):
    code, text = nss("export", stream_export[0], "--network", "stream", "-o", "chip.npz")
    cost = loihi.cost(loihi.load("chip.npz")[0])
    assert code == 0 and "30,100" in text
    assert all(f"{cost[name]:,.0f}" in text for name in ("neurons", "synapses", "operations_per_s"))


def test_an_export_that_learns_follows_a_drift_that_a_frozen_one_loses(sort, nss, tmp_path):
    case = scenarios.make("drift", 20, seconds=120, units=4, snr=(8, 16), rates=(10, 14), drift_um=20)
    sort(case, case.traces[: round(15 * case.fs)])[0].save(model := tmp_path / "model.nss")
    assert nss("export", model, "--learn", "-o", "plastic.npz")[0] == 0
    networks = loihi.export(model, "frozen.npz", network="stream") + loihi.load("plastic.npz")
    frozen, plastic = (loihi.simulate(network, network.encode_traces(case.traces)) for network in networks)
    before, after = (scenarios.score(case, run.sample_indices, run.labels, 90)["f1"] for run in (frozen, plastic))
    assert after > max(0.9, before + 0.1)
    assert np.array_equal(frozen.weights.drive, 256 * networks[0].circuit.drive.weight)


@pytest.mark.parametrize("reason", [Reason.HASH, Reason.MARKED])
def test_an_export_that_learns_labels_what_is_only_too_small(short, stream_export, nss, reason):
    model = Model.load(stream_export[0])
    (engine,) = model.engines
    unit = next(unit for unit in engine.learner.units if unit.unit_id == 0)
    unit.unit_id, unit.quality, unit.reason = -1, 0, reason
    engine.labeller.use(build_shown_bank(engine.learner, model.settings))
    model.save("model.nss")
    code, text = nss("export", "model.nss", "--learn", "-o", "plastic.npz")
    networks = *loihi.load(stream_export[1]), *loihi.load("plastic.npz")
    before, after = (loihi.simulate(network, network.encode_traces(short.traces)).labels for network in networks)
    is_heard = reason == Reason.HASH
    assert np.sum(after == unit.reported_id) == pytest.approx(is_heard * np.sum(before == 0), rel=0.05)
    assert code == 0 and (str(unit.reported_id) in text) == is_heard
    assert unit.reported_id not in loihi.export("model.nss", "frozen.npz", network="stream")[0].unit_ids


def test_what_the_network_cannot_be_is_refused(stream_export, tmp_path):
    model, path = stream_export
    for options in (
        {"network": "dense"},
        {"weight_bits": 12},
        {"neuron": "lif"},
        {"bit_width": 9},
        {"learn": "yes"},
        {"learn": True, "network": "snippets"},
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            loihi.export(model, tmp_path / "chip.npz", **{"network": "stream"} | options)
    for params in ({"preset": "paper"}, {"neuron": "lif"}, {"bit_width": 9}):
        with pytest.raises(ValueError, match="backend='chip' needs"):
            OnlineSorter(20_000, 4, backend="chip", **params)
    with pytest.raises(ValueError, match="not snippets"):
        sort_waveforms(np.ones((3, 30, 4)), [1, 2, 3], 10_000, backend="chip")
    with pytest.raises(ValueError, match="take traces"):
        loihi.label_waveforms(path, np.ones((3, 30, 4)), 10_000)
    content = read_archive(path, "nss-loihi", 3)[1]
    content["networks"][0]["forward"]["target"] += 1000
    write_archive(tmp_path / "altered.npz", "nss-loihi", 3, content)
    with pytest.raises(FileError, match="neurons that do not exist"):
        loihi.load(tmp_path / "altered.npz")
