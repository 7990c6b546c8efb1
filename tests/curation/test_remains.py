"""What a larger spike leaves is no neuron, and a neuron that follows another is one."""

from types import SimpleNamespace

import numpy as np
import pytest

from spikeinterface_nss.curation.remains import is_part
from spikeinterface_nss.matching.shapes import BEFORE, LENGTH, Neighbourhoods

LEADER_S = np.cumsum(0.02 + np.random.default_rng(0).exponential(0.15, 300))


def unit(size, wire=0):
    template = np.outer(size * np.eye(2)[wire], np.exp(-((np.arange(LENGTH) - BEFORE) ** 2) / 6))
    energy = float(np.square(template).sum())
    return SimpleNamespace(template=template, neighbourhood=0, energy=energy, signal_energy=energy, usual_rate_hz=6.0)


@pytest.mark.parametrize(
    "size, wire, lag_ms, expected",
    [(3.5, 0, 1.6, True), (3.5, 0, 2.1, True), (3.5, 1, 1.55, False), (3.5, 0, 4.0, False), (9.0, 0, 1.6, False)],
)
def test_a_small_unit_at_the_end_of_a_larger_ones_template_is_a_part(size, wire, lag_ms, expected):
    times_s = LEADER_S[::3] + np.random.default_rng(1).normal(lag_ms, 0.2, 100) / 1e3
    assert is_part(unit(size, wire), times_s, [(unit(13.0), LEADER_S)], Neighbourhoods.bundle(2)) == expected
