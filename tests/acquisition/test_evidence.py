"""What withholds a pulse, and what disarms a trigger. No clock and no socket takes part."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import stimulation
from spikeinterface_nss.acquisition.triggers.habits import Habits
from spikeinterface_nss.acquisition.triggers.pacer import Pacer

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def judge(tmp_path_factory):
    path = tmp_path_factory.mktemp("animal") / "model.nss"
    trial, unit = stimulation.calibrate(14, path)
    return lambda name: stimulation.judge(stimulation.CASES[name](trial, np.random.default_rng(0)), path, unit)


@pytest.mark.parametrize(("case", "share"), [("no_trouble", 0.98), ("knocks", 0.8), ("chewing", 0.55)])
def test_a_neuron_that_can_be_told_goes_on_triggering_alone(judge, case, share):
    found = judge(case)
    assert found["later false pulses"] <= 2 and found["spikes that trigger"] >= share and not found["disarmed"]
    assert case != "no_trouble" or not found["warnings"]
    assert case != "chewing" or "bursts of noise" in found["warnings"]


@pytest.mark.parametrize(
    ("case", "words", "within_s"),
    [
        ("other_animal", "model does not describe", 5),
        ("wires_reversed", "model does not describe", 5),
        ("only_noise", "noise on its channel", 7),
        ("replaced", "changed abruptly", 7),
        ("runaway", "--blank-ttl, or set --dead-ms to", 10),
    ],
)
def test_a_trigger_that_cannot_be_trusted_is_disarmed(judge, case, words, within_s):
    found = judge(case)
    assert words in found["warnings"] and found["disarmed at (s)"] < within_s
    assert found["later false pulses"] == 0 and found["early false pulses"] < 12


def loop(train, habits, echo_share=0.0, lag_s=0.03, jitter_s=0.0):
    """The times of the pulses, and whether an echo was found."""
    pacer, waiting, pulses, rng = Pacer(0.002, 0.01), sorted(train, reverse=True), [], np.random.default_rng(0)
    while waiting:
        time_s = waiting.pop()
        if pacer.echoes.review(time_s, lambda _: habits):
            return pulses, True
        if pacer.is_dead(time_s):
            continue
        if pacer.refusal(0, time_s, 0.004) is None:
            pulses.append(time_s)
            if rng.random() < echo_share and time_s < train[-1]:
                waiting = sorted([*waiting, time_s + lag_s + jitter_s * rng.random()], reverse=True)
        pacer.echoes.hear(0, time_s)
    return pulses, False


def poisson(seed, rate, count=600):
    return np.cumsum(0.003 + np.random.default_rng(seed).exponential(1 / rate, count))


@pytest.mark.parametrize(
    ("rate", "share", "lag_s", "jitter_s"),
    [(4, 1, 0.015, 0), (0.5, 1, 0.6, 0.005), (4, 0.5, 0.03, 0.005), (4, 1, 0.03, 0.023), (25, 1, 0.02, 0.003)],
)
def test_an_echo_is_found_though_it_is_late_unsteady_or_often_missed(rate, share, lag_s, jitter_s):
    pulses, is_found = loop(poisson(1, rate), Habits(rate, poisson(2, rate)), share, lag_s, jitter_s)
    assert is_found and len(pulses) < 150


@pytest.mark.parametrize("spikes", [2, 3, 8, 200])
@pytest.mark.parametrize("is_known", [True, False])
def test_a_neurons_own_rhythm_is_no_echo(spikes, is_known):
    def bursts(seed):
        starts = np.cumsum(0.015 * spikes + np.random.default_rng(seed).exponential(0.5, 1000 // spikes))
        return (starts[:, None] + 0.015 * np.arange(spikes)).ravel()

    pulses, is_found = loop(bursts(1), Habits(4, bursts(2) if is_known else poisson(2, 4)))
    assert not is_found and len(pulses) > (0.98 if is_known else 0.9) * len(bursts(1))


@given(cap=st.sampled_from([0.25, 1, 2.5, 20]), seed=st.integers(0, 99))
def test_no_second_holds_more_pulses_than_the_cap(cap, seed):
    pacer, times = Pacer(0.002, 0.01), poisson(seed, 60)
    pacer.max_rate_hz = cap
    sent = np.array([time_s for time_s in times if pacer.refusal(0, time_s, 0.0) is None])
    allowed = max(int(cap), 1)
    assert (sent[allowed:] - sent[:-allowed]).min() >= max(1 / cap, 1)
    assert len(sent) > 0.7 * times[-1] * min(cap, allowed)


def test_the_usual_cap_leaves_room_for_the_units_bursts():
    bursts = (5 * np.arange(20)[:, None] + 0.02 * np.arange(25)).ravel()
    assert [habits.usual_cap_hz() for habits in (Habits(1), Habits(30), Habits(5, bursts))] == [20, 150, 50]
