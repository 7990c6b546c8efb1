"""The model's kernels against plain versions of their equations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from spikeinterface_nss.learning.model.features import TO_FEATURES, features_of, waveforms_of
from spikeinterface_nss.learning.model.mixture import DEGREES_OF_FREEDOM, Points, fit_mixture, mean_path
from spikeinterface_nss.learning.model.split_starts import guess_splits
from spikeinterface_nss.learning.model.split_test import UNIT_COST
from spikeinterface_nss.learning.update.e_step import assign_spikes
from spikeinterface_nss.learning.update.rivals import Templates, find_rivals
from spikeinterface_nss.matching.bank import ENTRY
from spikeinterface_nss.matching.scanner import MATCH
from spikeinterface_nss.matching.shapes import BEFORE, LENGTH, Neighbourhoods, advance

SHAPE = -np.exp(-((np.arange(LENGTH) - BEFORE) ** 2) / 6)


def points_of(values, step=1e-4, spread=2.0):
    count = len(values)
    return Points(values.astype("float32"), np.full(count, step), np.full(count, 0.99), 16, 0.5, 1.0, spread)


def two_neurons(seed, apart, share=0.3, count=800):
    rng = np.random.default_rng(seed)
    values, second = rng.standard_normal((count, 16)), rng.random(count) < share
    values[:, 3] += apart * (second - share)
    return values, second


@given(seed=st.integers(0, 999), step=st.floats(0, 0.05))
def test_one_neurons_score_is_students_t_about_a_kalman_filter(seed, step):
    points = points_of(np.random.default_rng(seed).standard_normal((40, 16)), step)
    mean, variance, logs, shape = np.zeros(16), points.prior, [], np.diag(np.r_[points.spread, np.ones(15)])
    for value in points.values:
        logs.append(stats.multivariate_t(mean, shape * (1 + variance), DEGREES_OF_FREEDOM).logpdf(value))
        mean, variance = mean + variance / (1 + variance) * (value - mean), variance / (1 + variance) + step
    constant = stats.multivariate_t(np.zeros(16), np.eye(16), DEGREES_OF_FREEDOM).logpdf(np.zeros(16))
    assert fit_mixture(points, np.zeros(40), 1, 0)[0] == pytest.approx(sum(logs) - 40 * constant, abs=0.01)


def test_a_path_leaves_out_its_own_spike():
    values = np.random.default_rng(0).standard_normal((30, 16))
    points = points_of(values, 0.0)._replace(prior=1e6)
    assert np.allclose(mean_path(points, np.ones(30)), (values.sum(axis=0) - values) / 29, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("apart", [0.0, 2.5])
def test_two_neurons_score_better_only_if_there_are_two(seed, apart):
    values, truth = two_neurons(seed, apart)
    points = points_of(values)
    mean = np.zeros_like(points.values)
    second = guess_splits(points.values, mean, mean, 1.0, points.prior, False)[0]
    gain = fit_mixture(points, second, 2, 5)[0] - fit_mixture(points, np.zeros(len(values)), 1, 2)[0]
    assert gain > 3 * UNIT_COST if apart else gain < 1.5 * UNIT_COST
    assert not apart or abs(np.mean((second > 0.5) == truth) - 0.5) > 0.37


def test_features_hold_a_spike():
    assert np.allclose(TO_FEATURES.T @ TO_FEATURES, np.eye(16), atol=1e-5)
    assert np.allclose(features_of(SHAPE), SHAPE @ TO_FEATURES, atol=1e-5)
    assert np.square(waveforms_of(features_of(SHAPE)) - SHAPE).sum() < 0.01 * SHAPE @ SHAPE


@pytest.mark.parametrize("lag", [0, -23])
def test_spikes_of_an_old_template_go_to_its_successors_in_step(lag):
    successors = (np.array([[9, 3, 1, 1], [7, 6, 1, 1], [0, 1, 1, 12]])[:, :, None] * SHAPE).astype("float32")
    old, neighbourhoods, homes = (
        advance(successors[:2].mean(axis=0)[None], -lag),
        Neighbourhoods.bundle(4),
        np.zeros(3, int),
    )
    rivals = find_rivals(Templates(old, homes[:1]), Templates(successors, homes), np.arange(3), neighbourhoods)
    assert sorted(rivals.rows[0]) == [-1, -1, 0, 1] and np.abs(rivals.lags[0, :2] - lag).max() <= 1
    truth, matches, entries = np.arange(400) % 2, np.zeros(400, MATCH), np.zeros(3, ENTRY)
    matches["mean"], matches["amplitude_precision"], entries["amplitude_precision"], entries["cost"] = 1, 100, 100, 8
    waveforms = advance(successors[truth], -lag) + np.random.default_rng(0).standard_normal((400, 4, LENGTH), "float32")
    found = assign_spikes(matches, waveforms, homes[:1], rivals, successors, entries, neighbourhoods)
    assert np.mean(found.rows == truth) > 0.98 and np.allclose(found.chances.sum(axis=1), 1)
    assert np.abs(found.waveforms[found.rows == 1].mean(axis=0) - successors[1]).max() < 0.4
