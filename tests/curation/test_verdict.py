"""Verdicts, against spike trains whose errors are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_nss.curation.reasons import BY_CODE, Reason
from spikeinterface_nss.curation.refractory import count_intervals, count_pairs, refractory_bins, timing_odds
from spikeinterface_nss.curation.verdict import TALLY, error_rates, quality_of, recounted
from spikeinterface_nss.storage.model_v3 import CODES


def tally(**sums):
    new = np.zeros((), TALLY)
    for name, value in sums.items():
        new[name] = value
    return new


def train(refractory_s=0.003, count=30_000, seed=0):
    return np.cumsum(refractory_s + np.random.default_rng(seed).exponential(0.047, count))


@pytest.mark.parametrize("refractory_s", [0.0015, 0.003])
@pytest.mark.parametrize("share", [0.0, 0.05, 0.2, 0.35])
def test_violations_give_the_share_of_false_spikes(share, refractory_s):
    own = train(refractory_s)
    times = np.sort(np.r_[own, np.random.default_rng(1).uniform(0, own[-1], round(len(own) * share / (1 - share)))])
    quality, reason, false, _ = quality_of(counted(times))
    assert false == pytest.approx(share, abs=0.04)
    assert quality == ("good" if share < 0.1 else "mua") and (reason == Reason.VIOLATIONS) == (share > 0.1)


def counted(times):
    intervals, by_chance = count_intervals(times)
    return tally(spikes=len(times), intervals=intervals, by_chance=by_chance, assessed=len(times))


@pytest.mark.parametrize(("refractory_ms", "bins"), [(1.25, 1), (1.5, 2), (2, 4), (5, 8)])
def test_a_neurons_own_intervals_give_its_refractory_period(refractory_ms, bins):
    assert refractory_bins(count_intervals(train(refractory_ms / 1e3))[0]) == bins


def test_the_spikes_of_a_fast_burst_are_no_sign_of_two_neurons():
    first = train(count=2000)
    assert (
        timing_odds(*count_pairs(first, first[::3] + 0.002)[:2])
        < 0
        < timing_odds(*count_pairs(first, train(count=2000, seed=1))[:2])
    )


def test_the_reason_names_the_larger_loss():
    clean = {"spikes": 1000, "by_chance": 1.25, "assessed": 1000}
    assert quality_of(tally(**clean, lost_to_rivals=300))[:2] == ("mua", Reason.ALIKE)
    assert quality_of(tally(**clean, lost_to_noise=300))[:2] == ("mua", Reason.SMALL)
    assert quality_of(tally(**clean), hidden_share=0.3)[:3] == ("mua", Reason.MIXED, 0.3)


def test_spikes_that_a_unit_holds_twice_count_as_false():
    times, clean = np.arange(200) * 0.1, tally(spikes=200, assessed=200)
    twice = np.sort(np.r_[times, times[::4] + 2e-4])
    assert error_rates(recounted(clean, times, times))[0] == 0
    assert error_rates(recounted(clean, twice, twice))[0] == pytest.approx(0.2)


@given(st.tuples(*[st.floats(0, 1e6)] * 7))
def test_rates_are_shares(sums):
    _, _, false, missed = quality_of(tally(**dict(zip(TALLY.names, sums))))
    assert not sums[3] or (0 <= false <= 1 and 0 <= missed <= 1)


def test_every_reason_that_a_model_has_stored_has_its_code():
    assert set(CODES.values()) <= set(BY_CODE) and max(len(reason.sentence) for reason in Reason) <= 80
