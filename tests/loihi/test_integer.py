"""The export and the integer model, which need no Lava."""

import importlib.util
import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import scenarios
from spikeinterface_nss import loihi
from spikeinterface_nss._kernels import zeros
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.loihi.chip import INPUT_ONE
from spikeinterface_nss.network.lca import Dynamics, respond


@pytest.mark.parametrize(
    ("neuron", "bits", "weight_bits"), [("tdq", 2, 12), ("tdq", 8, 12), ("tdq", 8, 8), ("lif", 1, 12)]
)
def test_the_integer_model_names_spikes_as_the_real_one_does(tetrode, trained, tmp_path, neuron, bits, weight_bits):
    loihi.export(trained[0], tmp_path / "chip.npz", weight_bits=weight_bits, neuron=neuron, bit_width=bits)
    (network,), ((real,),) = loihi.load(tmp_path / "chip.npz"), Model.load(trained[0]).networks()
    inputs = network.encode_traces(tetrode.traces, trained[1]["sample_index"][-400:])
    padded = zeros(len(inputs), real.weights.atoms.shape[1])
    padded[:, : inputs.shape[1]] = inputs / INPUT_ONE
    expected = respond(real.weights, Dynamics.of(neuron, bits, *real.dynamics[2:]), padded, real.sizes[2])
    run = loihi.simulate(network, inputs)
    assert np.mean(run.labels == real.unit_ids[expected.winners]) > 0.95
    assert run.spike_counts.sum() == pytest.approx(expected.spikes.sum(), rel=0.03)
    assert np.abs(network.drive.weights).max() < 2 ** (weight_bits - 1) <= 2 * np.abs(network.drive.weights).max() + 2


def test_the_export_sorts_like_the_sorter(tetrode, trained, tmp_path):
    (network,), spikes = loihi.export(trained[0], tmp_path / "chip.npz"), trained[1]
    labels = loihi.simulate(network, network.encode_traces(tetrode.traces, spikes["sample_index"])).labels
    ours, theirs = (
        scenarios.score(tetrode, spikes["sample_index"], units, 30) for units in (labels, spikes["unit_id"])
    )
    assert ours["f1"] > theirs["f1"] - 0.1


def test_numpy_alone_reads_the_file(trained, tmp_path):
    (network,) = loihi.export(trained[0], tmp_path / "chip.npz")
    with np.load(tmp_path / "chip.npz", allow_pickle=False) as file:
        manifest = json.loads(file["manifest.json"])
        assert (manifest["format"], manifest["version"]) == ("nss-loihi", 3)
        assert manifest["content"]["networks"][0]["forward"]["exponent"] == network.forward.exponent
        assert np.array_equal(file["networks/0/forward/weights"], network.forward.weights)


def test_an_overflow_is_reported(trained, tmp_path):
    (network,) = loihi.export(trained[0], tmp_path / "chip.npz")
    atom = network.drive.weights[0] / np.linalg.norm(network.drive.weights[0].astype(float))
    assert loihi.simulate(network, np.rint(atom[None] * INPUT_ONE).astype(int)).spike_counts.sum() > 0
    with pytest.raises(OverflowError, match="Waveform 0"):
        loihi.simulate(network, np.rint(atom[None] * INPUT_ONE * 500).astype(int))


@pytest.mark.parametrize("weight_bits", [8, 12])
def test_every_current_fits_in_16_bits(trained, tmp_path, weight_bits):
    (network,) = loihi.export(trained[0], tmp_path / "chip.npz", weight_bits=weight_bits, bit_width=8)
    for name in ("drive", "lateral1", "forward", "lateral2"):
        weights, exponent, _ = getattr(network, name)
        worst = np.linalg.norm(weights, axis=1) * INPUT_ONE if name == "drive" else np.abs(weights).sum(axis=1) * 255
        assert worst.max() * 2.0**exponent < 2**15
    atom = network.drive.weights[:1] / np.linalg.norm(network.drive.weights[0])
    _, exponent, gain = network.drive
    wide = replace(network, drive=network.drive._replace(exponent=exponent + gain, gain=0))
    with pytest.raises(OverflowError, match="16 bits"):
        loihi.simulate(wide, np.rint(atom * INPUT_ONE).astype(int))


def test_each_group_gets_a_network_of_the_papers_size(short, sort, tmp_path):
    twice = replace(short, traces=np.tile(short.traces, 2), positions=np.r_[short.positions, short.positions + 900])
    sort(twice, preset="paper")[0].save(tmp_path / "model.nss")
    first, second = loihi.export(tmp_path / "model.nss", tmp_path / "chip.npz")
    assert second.channels.tolist() == [4, 5, 6, 7] and not set(first.unit_ids) & set(second.unit_ids)
    cost = loihi.cost(second, second.encode_traces(twice.traces, short.frames[:30]))
    assert (cost["neurons"], cost["synapses"], cost["neurocores"]) == (130, 30_100, 2)
    spikes = [row["spikes"] for row in cost["activity"] if row["neuron"] == "tdq"]
    assert len(spikes) == 4 and spikes == sorted(spikes)


@pytest.mark.parametrize("options", [{"bit_width": 9}, {"neuron": "continuous"}, {"weight_bits": 10}])
def test_what_a_chip_cannot_carry_is_refused(trained, tmp_path, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        loihi.export(trained[0], tmp_path / "chip.npz", **options)
    with pytest.raises(ValueError, match="is the model itself"):
        loihi.export(trained[0], trained[0])


def test_without_lava_the_error_gives_the_commands(trained, tmp_path, monkeypatch):
    (network,) = loihi.export(trained[0], tmp_path / "chip.npz")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r'python3.10 -m venv.*\n.*pip install "\.\[lava\]"'):
        loihi.run_lava(network, np.zeros((1, network.sizes[0]), int))
