"""The adaptive preset's network names spikes as their likelihoods would."""

import numba
import numpy as np
import pytest

from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.offline.run import feed_recording
from spikeinterface_nss.network.classifier import Classifiers, Stage, classify, dynamics_of, show, winner_in
from spikeinterface_nss.network.lca import respond
from spikeinterface_nss.network.lone_input import settle_alone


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


@numba.njit
def classify_alone(stack, stage, waveforms, row):
    show(stack, 0, stage, 0, waveforms, row, waveforms.shape[1], 1.0, 10.0)
    settle_alone(stack, 0, stage)
    return winner_in(stack, 0, stage, 0), stage.fired[0]


@pytest.mark.parametrize("neuron", ["tdq", "lif"])
@pytest.mark.parametrize("size", [1, 6, 17, 32])
def test_a_lone_input_gets_what_it_would_among_others(neuron, size):
    rng = np.random.default_rng(size)
    templates = rng.normal(1, 0.5, (1, 32, 128)).astype("float32")
    waveforms = (templates[0, rng.integers(size, size=100)] + rng.standard_normal((100, 128))).astype("float32")
    stack = Classifiers.of(templates, np.array([size]), np.zeros((1, 32), "float32"), 10.0)
    dynamics = dynamics_of(neuron, 2)
    winners, fired, _ = classify(stack, dynamics, waveforms, 10.0)
    stage = Stage.of(stack, dynamics)
    alone = [classify_alone(stack, stage, waveforms, row) for row in range(100)]
    assert alone == list(zip(winners, fired, strict=True))
    assert len(set(winners)) > size / 2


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
