"""Filters, detection and whitening, against SciPy and plain NumPy."""

import numpy as np
import pytest
from scipy import signal

from spikeinterface_nss.frontend import filters, peaks, whitening
from spikeinterface_nss.frontend.conditioner import Conditioner, Design
from spikeinterface_nss.frontend.noise import fit_noise
from spikeinterface_nss.matching.shapes import Neighbourhoods


def condition(traces, design):
    return Conditioner.at_rest(traces.shape[1], design).filter(traces.astype("float32"), design)


@pytest.mark.parametrize("rate", [10_000, 20_000, 40_000])
def test_the_papers_band_pass_is_a_butterworth_without_phase_shift(rate):
    traces, step = np.random.default_rng(0).standard_normal((rate, 2)), rate // 10_000
    found = condition(traces, Design(filters.band_pass_taps(rate, 300, 3000), float(step), (0.0, 0.0, 0.0), False)).body
    expected = signal.sosfiltfilt(signal.butter(3, [300, 3000], "bandpass", fs=rate, output="sos"), traces, axis=0)
    assert np.corrcoef(found[:, 100:9000].ravel(), expected[::step][100:9000].T.ravel())[0, 1] > 0.99


@pytest.mark.parametrize("channels", [1, 4, 19])
def test_the_conditioner_equals_a_fir_and_then_a_high_pass(channels):
    traces, taps = np.random.default_rng(1).standard_normal((9000, channels)), filters.low_pass_taps(24_000, 5000)
    design = Design(taps, 2.0, filters.high_pass_section(12_000, 300), False)
    design = design._replace(tetrode_taps=np.repeat(taps, 4, axis=1)) if channels == 4 else design
    smooth = np.array([np.correlate(trace, taps[0], "full")[taps.shape[1] // 2 :: 2] for trace in traces.T])
    expected = signal.sosfilt(signal.butter(2, 300, "highpass", fs=12_000, output="sos"), smooth)
    assert np.allclose(condition(traces, design).body[:, 400:4000], expected[:, 400:4000], atol=1e-4)


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "f4", "f8"])
@pytest.mark.parametrize("columns", [slice(4, 8), slice(3, 4), slice(0, 8, 2)])
def test_some_columns_of_a_wide_array_are_filtered_as_their_copy_is(dtype, columns):
    traces = (50 * np.random.default_rng(1).standard_normal((3000, 12))).astype(dtype)[:, columns]
    design = Design(filters.low_pass_taps(24_000, 5000), 2.0, filters.high_pass_section(12_000, 300), False)
    assert np.array_equal(condition(traces, design).body, condition(traces.copy(), design).body)


def test_the_common_reference_removes_shared_noise_and_keeps_a_spike():
    rng = np.random.default_rng(2)
    traces = rng.standard_normal((6000, 64)) + 20 * rng.standard_normal((6000, 1))
    traces[3000, :6] -= 100
    body = condition(
        traces, Design(filters.low_pass_taps(12_000, 5000), 1.0, filters.high_pass_section(12_000, 300), True)
    ).body
    assert body[:, 100:2900].std() < 1.1 and body[:6, 3000].max() < -65 and np.abs(body[6:, 3000]).mean() < 3


def test_only_the_largest_peak_across_channels_is_kept():
    height = np.zeros((2, 100), "float32")
    height[0, 20], height[1, 24], height[0, 50], height[1, 70] = 6, 9, 7, 4
    assert peaks.find_peaks(height, np.array([5.0, 5.0]), height, 12, 85).tolist() == [[24, 1], [50, 0]]


def test_the_energy_operator_of_a_sine_is_constant():
    assert np.allclose(peaks.energy_operator(3 * np.sin(0.4 * np.arange(50)))[1:-1], 9 * np.sin(0.4) ** 2)


@pytest.fixture(scope="module")
def coloured():
    rng = np.random.default_rng(3)
    body = signal.lfilter([1], [1, -0.6], (np.eye(4) + 0.2) @ rng.standard_normal((4, 40_000))).astype("float32")
    return body, fit_noise(body, np.arange(8, 40_000), Neighbourhoods.of(np.zeros((4, 3))).nearest)


def test_whitened_noise_is_white_in_space_and_time(coloured):
    body, noise = coloured
    white = whitening.whiten(noise.whitener.on(np.arange(4)), body)
    assert np.allclose(np.cov(np.r_[white[:, 2:], white[:, 1:-1], white[:, :-2]]), noise.power * np.eye(12), atol=0.08)


def test_unwhitening_undoes_whitening(coloured):
    body, noise = coloured
    filters = noise.whitener.on(np.arange(4))
    assert np.allclose(
        whitening.unwhiten(whitening.inverse(filters), whitening.whiten(filters, body[:, :32])), body[:, :32], atol=1e-4
    )


def test_little_shared_noise_is_left_where_contacts_lie_very_close():
    rng, places = np.random.default_rng(0), 6.0 * np.c_[np.arange(128) % 8, np.arange(128) // 8, np.zeros(128)]
    shared = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 40) + 0.3 * np.eye(128)
    body, neighbourhoods = (
        (np.linalg.cholesky(shared) @ rng.standard_normal((128, 6000))).astype("float32"),
        Neighbourhoods.of(places),
    )
    left = []
    for width in (0, neighbourhoods.channels.shape[1]):
        noise = fit_noise(body, np.arange(8, 6000), neighbourhoods.nearest, width=width)
        left.append(np.linalg.eigvalsh(np.cov(whitening.whiten(noise.whitener.on(np.arange(128)), body)))[-1])
    assert left[1] < 0.75 * left[0]
