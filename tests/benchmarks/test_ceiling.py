"""The ceiling finds what the data allows."""

from benchmarks import scenarios
from benchmarks.ceiling import ceiling_spikes


def test_clear_neurons_are_all_found_even_as_they_drift():
    case = scenarios.make("drift", 20, fs=12_000, seconds=40, units=4, snr=(10, 20), rates=(6, 12))
    found = scenarios.score(case, *ceiling_spikes(case))
    assert found["f1"] > 0.96 and found["spurious_units"] == 0
