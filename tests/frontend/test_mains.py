"""Hum is taken out, and nothing else is touched."""

import numpy as np
import pytest

from spikeinterface_nss.frontend.filters import RATE
from spikeinterface_nss.frontend.mains import Mains, find_interference, without_hum

TIMES = np.arange(8 * round(RATE)) / RATE
NOISE = np.random.default_rng(0).standard_normal((3, len(TIMES))).astype("float32")


def hum(hz, size=40, harmonics=range(5, 60, 2)):
    rng, phase = np.random.default_rng(1), 2 * np.pi * np.cumsum(hz + 0.02 * np.sin(TIMES / 3)) / RATE
    return sum(size / h * np.sin(h * phase + rng.normal(0, 0.6, (3, 1))) for h in harmonics).astype("float32")


def spikes(hz, size):
    since = (TIMES * hz % 1 - 0.5) / hz * RATE
    return np.float32([[1], [0.5], [0.2]]) * np.float32(size * (since**2 / 2 - 1) * np.exp(-(since**2) / 4))


def cleaned(samples, chunk=10**6):
    mains, samples = Mains.at_rest(len(samples)), samples.copy()
    for start in range(0, samples.shape[1], chunk):
        mains.clean(samples, start, min(start + chunk, samples.shape[1]), start)
    return samples, mains


@pytest.mark.parametrize(
    ("hz", "size", "harmonics"),
    [(50.04, 40, range(5, 60, 2)), (59.7, 40, range(5, 60, 2)), (60, 2, [1]), (50, 3, [2, 4])],
)
def test_hum_is_cancelled_and_spikes_are_kept(hz, size, harmonics):
    wanted = NOISE + spikes(7.3, 30)
    samples, mains = cleaned(wanted + hum(hz, size, harmonics))
    assert mains.collect_found_hz() == round(hz, -1)
    assert (samples - wanted)[:, 24_000:].std() < 0.2


def test_hum_that_starts_and_stops():
    samples, _ = cleaned(NOISE + hum(50) * ((TIMES > 1.5) & (TIMES < 5)))
    assert (samples - NOISE)[:, ((TIMES > 3.5) & (TIMES < 5)) | (TIMES > 5.5)].std() < 0.2


@pytest.mark.parametrize("hz", [7.3, 10, 20, 25, 30, 50, 60])
def test_a_neuron_that_follows_a_stimulus_is_not_hum(hz):
    samples, mains = cleaned(NOISE + spikes(hz, 20))
    assert mains.hum is None and np.array_equal(samples, NOISE + spikes(hz, 20))


def test_chunks_make_no_difference_and_gaps_stay_empty():
    samples = (NOISE + hum(60))[:, :40_000]
    samples[:, 20_000:26_000] = samples[2] = 0
    whole = cleaned(samples)[0]
    assert np.array_equal(whole, cleaned(samples, 104)[0])
    assert not whole[samples == 0].any() and (whole - NOISE[:, :40_000])[:2, 30_000:].std() < 0.3


def test_a_short_stretch_shows_its_frequency_and_its_noise():
    samples = (NOISE + hum(59.9))[:, :3600]
    assert find_interference(samples).hz == pytest.approx(59.9, abs=0.02) and not find_interference(0 * samples)
    assert without_hum(samples).std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("hz", "told"), [(412, 410), (833, 830), (1000, 1000), (2345, 2300)])
def test_a_steady_tone_is_cancelled_and_is_not_called_mains(hz, told):
    wanted = NOISE + spikes(7.3, 30)
    samples, mains = cleaned(wanted + hum(hz, 20, [1, 2]))
    assert mains.collect_found_hz() == told and (samples - wanted)[:, 24_000:].std() < 0.3


def test_a_ripple_is_no_tone():
    ripples = 20 * np.sin(2 * np.pi * 190 * TIMES) * (np.abs(TIMES % 0.5 - 0.1) < 0.04)
    assert cleaned(NOISE + np.float32(ripples))[1].hum is None
