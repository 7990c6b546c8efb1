"""Shifting a waveform, and the filter that follows the tissue."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import scenarios
from spikeinterface_nss.frontend.noise import fit_noise
from spikeinterface_nss.learning.motion.shifting import (
    FIELD_SCALE_UM,
    ShiftModel,
    motion_axis,
    shift_matrix,
    shift_waveforms,
)
from spikeinterface_nss.learning.motion.tracking import MotionTracker
from spikeinterface_nss.matching.shapes import LENGTH, Neighbourhoods

PLACES = np.c_[scenarios._two_columns(64), np.zeros(64)]
NEIGHBOURHOODS = Neighbourhoods.of(PLACES)


@pytest.fixture(scope="module")
def model():
    white = np.random.default_rng(0).standard_normal((64, 20_000)).astype("float32")
    return ShiftModel.of(fit_noise(white, np.arange(8, 20_000), NEIGHBOURHOODS.nearest), NEIGHBOURHOODS)


@given(shift=st.floats(1, 30) | st.floats(-30, -1), channel=st.integers(0, 63))
def test_the_matrix_is_kriging_of_the_change(model, shift, channel):
    neighbourhood = NEIGHBOURHOODS.of_channel[channel]
    places = PLACES[NEIGHBOURHOODS.channels[neighbourhood]]

    def covariance(moved):
        apart = np.linalg.norm(places[:, None] - places - [0, moved, 0], axis=2) / FIELD_SCALE_UM
        return (1 + apart) * np.exp(-apart)

    plain = (
        np.eye(24, 32)
        + model.outward[neighbourhood] @ (covariance(shift) - covariance(0)) @ model.inward[neighbourhood]
    )
    assert np.allclose(shift_matrix(model, neighbourhood, neighbourhood, shift), plain, atol=2e-3)


@pytest.mark.parametrize("shift", [-15.0, 7.0, 20.0])
def test_a_shifted_field_is_the_field_of_the_moved_neuron(model, shift):
    neighbourhood = NEIGHBOURHOODS.of_channel[32:33]

    def field(moved):
        distances = np.linalg.norm(PLACES[NEIGHBOURHOODS.channels[neighbourhood[0]]] - [10, 325 + moved, 25], axis=1)
        return np.outer(np.exp(-distances / 28), np.hanning(LENGTH)).astype("float32")

    found = shift_waveforms(model, field(0)[None], neighbourhood, neighbourhood, np.array([shift]))[0]
    assert np.square(found - field(shift)).sum() < 0.1 * np.square(field(0) - field(shift)).sum()


def test_the_tracker_follows_a_bending_drift_despite_wrong_units():
    tracker, rng, channels = MotionTracker.along(NEIGHBOURHOODS), np.random.default_rng(0), list(range(0, 64, 2))
    for time in np.arange(2.0, 80, 2):
        true = 0.3 * time * (0.5 + 0.5 * tracker.depths_um[channels] / tracker.depths_um.max())
        tracker.predict(time)
        tracker.observe(channels, true + rng.normal(0, 1, 32) + 25 * (rng.random(32) < 0.1), np.ones(32))
    assert np.abs(tracker.at(channels, tracker.displacement_um) - true).max() < 1.5


@pytest.mark.parametrize("places", [scenarios.WIRE_TETRODE, scenarios._column(16, 100)])
def test_bundles_and_sparse_probes_have_no_axis(places):
    assert motion_axis(Neighbourhoods.of(np.c_[places, np.zeros(len(places))])) is None
