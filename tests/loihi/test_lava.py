"""Lava computes what the integer model does, on every step."""

import importlib.util
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import spikeinterface.sorters  # noqa: F401  (Lava must work after it)

from spikeinterface_nss import loihi

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("lava") is None, reason="Lava is not installed: it needs Python 3.10 and the extra [lava]"
)


def lava_processes():
    listing = subprocess.run(["ps", "-e", "-ww", "-o", "args"], capture_output=True, text=True, check=True).stdout
    return [line for line in listing.splitlines() if "spikeinterface_nss.loihi.child" in line]


@pytest.mark.parametrize(
    ("neuron", "bits", "weight_bits"), [("tdq", 1, 12), ("tdq", 2, 12), ("tdq", 8, 12), ("lif", 1, 12), ("tdq", 2, 8)]
)
def test_spikes_and_labels_are_the_same(tetrode, trained, tmp_path, neuron, bits, weight_bits):
    (network,) = loihi.export(trained[0], tmp_path / "chip.npz", weight_bits=weight_bits, neuron=neuron, bit_width=bits)
    inputs = network.encode_traces(tetrode.traces, trained[1]["sample_index"][-4:])
    noise = np.random.default_rng(0).standard_normal(inputs.shape[1])
    inputs = np.vstack([inputs, np.rint(noise / np.linalg.norm(noise) * 2**14).astype(int)])
    expected, found = loihi.simulate(network, inputs, record=True), loihi.run_lava(network, inputs)
    assert expected.spikes2.any()
    assert all(np.array_equal(ours, theirs) for ours, theirs in zip(expected, found))
    assert not lava_processes()


def test_waveforms_in_and_labels_out_within_a_time_limit(tetrode, trained, tmp_path):
    (network,) = loihi.export(trained[0], tmp_path / "chip.npz")
    waveforms = np.diff(tetrode.traces[tetrode.frames[5:8, None] + np.arange(-30, 40)], axis=1)
    labels = loihi.label_waveforms(tmp_path / "chip.npz", waveforms, tetrode.fs)
    assert np.array_equal(labels, loihi.simulate(network, network.encode(waveforms, tetrode.fs)).labels)
    with pytest.raises(TimeoutError, match="was stopped"):
        loihi.label_waveforms(tmp_path / "chip.npz", np.tile(waveforms, (500, 1, 1)), tetrode.fs, timeout_s=3)
    assert not lava_processes()


def test_the_processes_import_after_spikeinterface():
    code = "import spikeinterface.sorters; from spikeinterface_nss.loihi.processes import build; print(build.__name__)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "build"


def assert_same(expected, found):
    for ours, theirs in zip(*([*run[:3], *run[3], *run[4], *run.weights] for run in (expected, found)), strict=True):
        assert np.array_equal(ours, theirs)
    assert not lava_processes()


@pytest.mark.parametrize("learn", [False, True])
def test_the_streaming_network_sends_the_same_messages_and_learns_the_same(short, stream_export, tmp_path, learn):
    (network,) = loihi.export(stream_export[0], tmp_path / "chip.npz", network="stream", learn=learn)
    if learn:  # fast, so that the weights in use change within a few spikes
        circuit = network.circuit
        network = replace(network, circuit=circuit._replace(gating=circuit.gating._replace(rate_bits=2)))
    inputs = network.encode_traces(short.traces)
    hidden = np.nonzero(loihi.simulate(network, inputs, record=True).trains.spikes[:, 1])[0]
    stretches = (inputs[step - 90 : step + 30] for step in hidden[hidden > 90])
    inputs = next(x for x in stretches if loihi.simulate(network, x).spike_counts.spikes.any(axis=1).all())
    inputs = np.tile(inputs, (1 + learn, 1))
    expected = loihi.simulate(network, inputs, record=True)
    assert expected.spike_counts.vetoes.any() and len(expected.labels)
    assert (np.abs(expected.weights.drive / 256 - network.circuit.drive.weight).max() > 1) == learn
    assert_same(expected, loihi.run_lava(network, inputs))


def test_a_streaming_export_of_version_2_still_runs():
    (network,) = loihi.load(Path(__file__).parents[1] / "formats/v2/chip-stream.npz")
    samples = np.zeros((90, 1), int)
    samples[20:29, 0] = [-20, -90, -170, -120, -20, 40, 60, 50, 20]
    expected = loihi.simulate(network, samples, record=True)
    assert len(expected.labels) == 1
    assert_same(expected, loihi.run_lava(network, samples))


def test_the_graph_has_just_the_neurons_and_synapses_that_are_counted(stream_export):
    from spikeinterface_nss.loihi.processes import stream

    (network,) = loihi.load(stream_export[1])
    feed, found = stream.source.RingBuffer(data=np.zeros((4, 1))), set()
    stream.build(network, feed.s_out)
    waiting = [feed]
    while waiting:
        for port in waiting.pop().out_ports:
            waiting += (new := {end.process for end in port.get_dst_ports()} - found)
            found |= new
    connections = {part for part in found if isinstance(part, stream.Dense)}
    for neurons in found - connections:  # so every message passes a synapse, which takes a step
        ends = {end.process for port in neurons.out_ports for end in port.get_dst_ports()}
        assert ends <= connections
    sizes = [
        min(port.size for port in part.out_ports) if isinstance(part, stream.Hold | stream.Filter) else part.s_out.size
        for part in found - connections
    ]
    cost = loihi.cost(network)
    assert (sum(sizes), sum(np.count_nonzero(part.weights.init) for part in connections)) == (
        cost["neurons"],
        cost["synapses"],
    )
