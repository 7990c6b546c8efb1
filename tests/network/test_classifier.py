"""The adaptive preset's network names spikes as their likelihoods would."""

import numpy as np
import pytest

from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.offline.run import feed_recording
from spikeinterface_nss.network.classifier import Classifiers, classify, dynamics_of
from spikeinterface_nss.network.lca import respond


@pytest.mark.parametrize(
    ("neuron", "bits", "least"), [("tdq", 1, 0.9), ("tdq", 2, 0.97), ("tdq", 8, 0.99), ("lif", 1, 0.85)]
)
def test_winners_are_the_likeliest_templates(neuron, bits, least):
    rng = np.random.default_rng(0)
    shape = rng.standard_normal(128)
    templates = np.array([size * shape + rng.normal(0, 0.3, 128) for size in (0.6, 0.6, 1, 2, 2, 4)], "float32")
    waveforms = templates[rng.integers(6, size=2000)] * rng.normal(1, 0.1, (2000, 1)) + rng.standard_normal((2000, 128))
    stack = Classifiers.of(templates[None], np.array([6]), np.zeros((1, 6), "float32"), 10.0)
    dynamics = dynamics_of(neuron, bits)
    winners, fired, inputs = classify(stack, dynamics, waveforms.astype("float32"), 10.0)
    plain = respond(stack.weights(0), dynamics, inputs, 6)
    assert np.array_equal(plain.winners, winners) and np.array_equal(plain.spikes.sum(axis=1), fired)
    likeliest = ((waveforms @ templates.T + 100) / np.sqrt((templates**2).sum(axis=1) + 100)).argmax(axis=1)
    assert np.mean(winners == likeliest) > least


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_the_labels_are_the_networks_winners(tetrode, sort, tmp_path, preset):
    sort(tetrode, preset=preset)[0].save(tmp_path / "model.nss")
    model = Model.start(tetrode.fs, 4, None, None, {"model": tmp_path / "model.nss", "learn": False})
    output = feed_recording(model, lambda _, start, stop: tetrode.traces[start:stop], [len(tetrode.traces)], tap=True)
    ((network,),) = model.networks()
    response = respond(
        network.weights, network.dynamics, np.array([row for *_, row in output.inputs]), network.sizes[2]
    )
    assert len(response.winners) > 1000
    assert np.array_equal(network.unit_ids[response.winners], output.all_spikes()["unit_id"])
    assert np.array_equal(response.spikes.sum(axis=1), output.all_spikes()["network_spikes"])
