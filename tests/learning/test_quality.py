"""Verdicts, against spike trains whose errors are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_nss.learning.quality import ALIKE, MIXED, SMALL, VIOLATED, Tally, count_violations, judge


def tally_of(false_share, seconds=1500):
    """A neuron of 20 Hz, with unrelated spikes that its rivals give no hint of."""
    rng = np.random.default_rng(0)
    own = np.cumsum(0.003 + rng.exponential(0.047, 20 * seconds))
    times = np.sort(np.r_[own, rng.uniform(0, own[-1], round(len(own) * false_share / (1 - false_share)))])
    return count_violations(times, len(times))._replace(assessed=len(times))


@pytest.mark.parametrize("share", [0.0, 0.05, 0.2, 0.35])
def test_violations_give_the_share_of_false_spikes(share):
    quality, reason, false, _ = judge(tally_of(share))
    assert false == pytest.approx(share, abs=0.04)
    assert quality == ("good" if share < 0.1 else "mua") and (reason == VIOLATED) == (share > 0.1)


def test_the_reason_names_the_larger_loss():
    clean = Tally(1000, 0, 5, 1000)
    assert judge(clean._replace(lost_to_rivals=300))[:2] == ("mua", ALIKE)
    assert judge(clean._replace(lost_to_noise=300))[:2] == ("mua", SMALL)
    assert judge(clean, hidden=0.3)[:3] == ("mua", MIXED, 0.3)


@given(st.tuples(*[st.floats(0, 1e6)] * 7))
def test_rates_are_shares(sums):
    _, _, false, missed = judge(Tally(*sums))
    assert not sums[3] or (0 <= false <= 1 and 0 <= missed <= 1)
