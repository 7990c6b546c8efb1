"""The network against plain versions of its equations, and against an independent solver."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from benchmarks import reference
from spikeinterface_nss._kernels import zeros
from spikeinterface_nss.network import dictionary
from spikeinterface_nss.network.dictionary import DictionaryNetwork
from spikeinterface_nss.network.lca import Dynamics, Weights, respond, synaptic_operations


def unit_rows(values):
    return (values / np.linalg.norm(values, axis=1, keepdims=True)).astype("float32")


@pytest.fixture
def network():
    return DictionaryNetwork.random(48, 32, 16, [0])


@pytest.fixture
def inputs():
    return unit_rows(np.random.default_rng(1).standard_normal((16, 48)))


def test_lca_converges_to_the_non_negative_lasso(network, inputs):
    atoms = network.atoms1
    weights = Weights(atoms, atoms @ atoms.T - np.eye(32, dtype="float32"), zeros(32, 16), zeros(16, 16))
    codes = respond(weights, Dynamics.of("continuous", 2, 0.1, 0.03, 2000), inputs, 16).codes1
    solver = Lasso(0.03 / 48, fit_intercept=False, positive=True, tol=1e-10, max_iter=100_000)
    assert np.allclose(codes, solver.fit(atoms.T.astype(float), inputs.T.astype(float)).coef_, atol=1e-4)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 32])
def test_tdq_keeps_the_mean_within_one_spike_over_the_steps(bits):
    levels = np.random.default_rng(2).uniform(0, 1, (8, 16)).astype("float32")
    weights = Weights(np.eye(16, dtype="float32"), zeros(16, 16), zeros(16, 16), zeros(16, 16))
    dynamics = Dynamics.of("tdq", bits, 1.0, 0.0, 10)  # the potential is the input at once; the code is all 10 steps
    assert np.abs(respond(weights, dynamics, levels, 16).codes1 - levels).max() <= dynamics.height / 10 + 1e-6


@pytest.mark.parametrize(("neuron", "bits"), [("tdq", 1), ("tdq", 2), ("tdq", 8), ("lif", 1), ("continuous", 1)])
def test_inference_equals_its_plain_version(network, inputs, neuron, bits):
    dynamics = Dynamics.of(neuron, bits, 0.05, 0.03, 64)
    fast, (codes1, codes2, spikes) = network.infer(inputs, dynamics), reference.infer(network.weights, dynamics, inputs)
    # Rounding can move a spike by a step, which shows in a few rows.
    assert np.mean(np.abs(fast.codes1 - codes1).max(axis=1) < 1e-3) > 0.8
    assert np.mean(np.abs(fast.codes2 - codes2).max(axis=1) < 1e-3) > 0.8
    assert fast.spikes.sum() == pytest.approx(spikes.sum(), rel=0.01) and spikes.sum() > 100


@pytest.mark.parametrize("positive", [False, True])
def test_learning_equals_its_plain_version(network, inputs, positive):
    rng = np.random.default_rng(3)
    codes = np.maximum(rng.normal(0, 0.2, (16, 32)), 0).astype("float32")
    noise = rng.normal(0, 0.03, (32, 48)).astype("float32")
    expected = reference.update(network.atoms1, inputs, codes, 0.07, noise, positive)
    dictionary.update(network.atoms1, inputs, codes, 0.07, noise.ravel(), 48 * np.arange(32), 48, positive)
    assert np.allclose(network.atoms1, expected, atol=1e-5)
    assert np.allclose(dictionary.inhibition(network.atoms1), reference.inhibition(expected), atol=1e-5)


def test_a_planted_dictionary_is_recovered():
    rng = np.random.default_rng(4)
    planted = unit_rows(rng.standard_normal((8, 48)))
    pairs = planted[rng.integers(8, size=(2, 6000))] * rng.uniform(0, 1, (2, 6000, 1)) ** 2
    network = DictionaryNetwork.random(48, 16, 4, [0])
    network.learn(unit_rows(pairs.sum(axis=0)), Dynamics.of("tdq", 8, 0.05, 0.1, 100), 0.07)
    assert (planted @ network.atoms1.T).max(axis=1).min() > 0.95


def test_synaptic_operations_count_each_spikes_targets():
    assert synaptic_operations(np.array([3, 2]), 120, 10) == 3 * (119 + 10) + 2 * 9
