"""Each question that tells a neuron from an artefact, with the neuron that comes nearest to failing it."""

import numpy as np
import pytest
from scipy import signal

from spikeinterface_nss.curation.artefacts import ARTEFACT_MARKS, SUSPECT_MARKS, Waveform, marks_against
from spikeinterface_nss.curation.bursts import fires_only_in_bursts, rings
from spikeinterface_nss.curation.groups import AllSpikes, reasons_across
from spikeinterface_nss.curation.reasons import Reason

MS = np.arange(-9, 23) / 12
RANDOM = np.cumsum(0.003 + np.random.default_rng(0).exponential(0.1, 300))
COLUMN = np.c_[np.zeros(24), np.linspace(0, 200, 24), np.zeros(24)]
WIRES = np.array([12, 8, 6, 4])


def high_passed(raw):
    return signal.lfilter(*signal.butter(2, 300, "highpass", fs=12_000), raw)


def spike(sizes, slower=1.0):
    """It comes later on each further channel."""
    ms = MS / slower - np.linspace(0, 0.08, len(sizes))[:, None]
    return sizes[:, None] * high_passed(0.3 * np.exp(-(((ms - 0.6) / 0.35) ** 2)) - np.exp(-((ms / 0.18) ** 2)))


def marks(values, times=RANDOM):
    return marks_against(Waveform(values, np.ones(len(values)), COLUMN if len(values) > 8 else None, 0.0), times, 300.0)


def test_a_click_that_ends_at_the_brains_surface_is_an_artefact_and_a_large_cell_is_not():
    ring = np.exp(-np.abs(MS) / 0.4) * np.cos(2 * np.pi * MS)
    click, cell = np.r_[np.linspace(5, 4, 16), np.full(8, 0.1)], 20 * np.exp(-COLUMN[:, 1] / 90)
    assert marks(np.outer(click, ring)) == (ARTEFACT_MARKS, Reason.NOT_LOCAL)
    assert marks(np.outer(cell, ring))[0] < SUSPECT_MARKS


@pytest.mark.parametrize("rise_ms", [0.1, 0.3, 0.6])
def test_a_transient_that_sags_is_an_artefact_and_a_slow_spike_is_not(rise_ms):
    since = (MS + 0.3).clip(0)
    count, reason = marks(np.outer(WIRES, high_passed(np.exp(-since / 3) - np.exp(-since / rise_ms))))
    assert count >= ARTEFACT_MARKS and reason == Reason.NOT_A_SPIKE
    assert marks(spike(WIRES, slower=2.5))[0] < SUSPECT_MARKS


def test_a_slow_wave_must_stand_clear_of_the_noise():
    def count(slower, is_clear):
        return marks_against(Waveform(spike(WIRES, slower), np.ones(4), None, 0.0, is_clear), RANDOM, 300.0)[0]

    assert count(3.0, is_clear=False) >= ARTEFACT_MARKS
    assert count(3.0, is_clear=True) < SUSPECT_MARKS
    assert count(1.0, is_clear=False) == 0


def test_a_ripple_is_no_spike():
    assert marks(np.outer(WIRES, np.cos(2 * np.pi * 0.19 * MS)))[0] >= ARTEFACT_MARKS


def test_a_fast_ripple_is_never_good_because_it_does_not_end():
    rising = np.sin(2 * np.pi * 0.25 * (MS - 0.8)) * np.clip(MS + 0.75, 0, 0.5)
    assert marks(WIRES[:2, None] * rising)[0] >= SUSPECT_MARKS
    assert marks(spike(WIRES[:2], slower=3.0))[0] < SUSPECT_MARKS


def test_a_machine_keeps_its_beat_more_exactly_than_a_driven_neuron():
    beats, rng = np.arange(300) / 50, np.random.default_rng(0)
    assert marks(np.outer(WIRES, spike(WIRES)[0]), beats + rng.normal(0, 5e-6, 300)) == (ARTEFACT_MARKS, Reason.MACHINE)
    assert marks(spike(WIRES), beats + rng.normal(0, 3e-5, 300))[0] == 0


def test_what_fires_again_within_a_spikes_length_is_no_neuron():
    steady = np.cumsum(0.003 + np.random.default_rng(0).exponential(0.02, 200))
    assert not rings(steady) and rings(np.sort(np.r_[steady, steady[::5] + 0.0008]))


def test_what_fires_only_in_flurries_is_told_from_a_neuron_that_another_drives():
    rng = np.random.default_rng(0)
    starts = np.sort(rng.uniform(0, 60, 100))
    shares = [np.sort(starts + rng.uniform(0, 0.008, 100)) for _ in range(6)]
    assert fires_only_in_bursts(shares[0], shares)
    assert not fires_only_in_bursts(starts + 0.0015, [starts + 0.0015, starts])


@pytest.mark.parametrize(
    ("sizes", "jitter_s", "noise", "are_distant", "expected"),
    [
        ([10, 9, 11], 2e-5, 1, False, [Reason.SHARED, Reason.SHARED, Reason.SUSPECT]),
        ([20, 10], 2e-5, 1, True, [None, Reason.COPY]),
        ([20, 18], 2e-5, 1, False, [None, Reason.COPY]),
        ([20, 18], 2e-5, 1, True, [Reason.SUSPECT, Reason.COPY]),
        ([10, 9, 11], 1e-4, 1, True, [None] * 3),  # neurons that one stimulus drives
        ([10, 10, 10], 0, 0, True, [None] * 3),  # one signal, given three times
    ],
)
def test_units_that_fire_together_on_several_groups(sizes, jitter_s, noise, are_distant, expected):
    rng, count = np.random.default_rng(0), len(sizes)
    times = (RANDOM + rng.normal(0, jitter_s, (count, len(RANDOM)))).ravel()
    units, order = np.repeat(np.arange(count), len(RANDOM)), np.argsort(times)
    amplitudes = np.array(sizes)[units] + rng.normal(0, noise, len(units))
    spikes = AllSpikes(times[order], units[order], amplitudes[order])
    assert reasons_across(spikes, np.arange(count), np.full((count, count), are_distant)) == dict(enumerate(expected))
