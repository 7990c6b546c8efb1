"""The streaming network on made-up templates, behind a whitening layer that only quantises."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_nss.network.streaming.circuit import AMPLITUDE_ONE, PHASES, check
from spikeinterface_nss.network.streaming.dynamics import Activity, Machine
from spikeinterface_nss.network.streaming.weights import INPUT_ONE, Units, build

TROUGH, CHANNELS = 9, 3
HEIGHTS = np.array([[14, 5, 0], [3, 9, 2], [0, 2, 7]])


def shape(delay):
    time = np.arange(32) - TROUGH - delay
    return -np.exp(-(time**2) / 3) + 0.4 * np.exp(-((time - 4) ** 2) / 10)


def circuit_of(
    heights=HEIGHTS,
    bit_width=8,
    reported=(True, True, True),
    whitener=None,
    own_stiffness=100,
    lowest=0.55,
    learn=False,
):
    templates = heights[:, None, :, None] * np.array([shape(delay) for delay in (-1 / 3, 0, 1 / 3)])[:, None]
    channels = np.tile(np.arange(CHANNELS), (len(heights), 1))
    costs, own, lowest = np.outer([9.0, own_stiffness, lowest], np.ones(len(heights)))
    units = Units(templates, channels, costs, np.array(reported), TROUGH, 100.0, own, lowest)
    whitener = np.eye(CHANNELS)[..., None] if whitener is None else whitener
    circuit = build(np.tile(np.arange(CHANNELS), (CHANNELS, 1)), whitener, 3.0 * heights.max(), units, bit_width, learn)
    check(circuit)
    return circuit


def signal_of(spikes, steps=400, heights=HEIGHTS):
    """``spikes`` are (trough, unit, size)."""
    signal = np.zeros((CHANNELS, steps))
    for time, unit, size in spikes:
        signal[:, int(time) - TROUGH : int(time) - TROUGH + 32] += size * heights[unit, :, None] * shape(time % 1)
    return np.rint(signal * INPUT_ONE)


def spikes_of(circuit, signal):
    labels = Machine(circuit).run(signal)
    times = labels["step"] - circuit.latency + (labels["neuron"] % PHASES - 1) / 3
    return np.column_stack([times, labels["neuron"] // PHASES, labels["amplitude"] / AMPLITUDE_ONE])


def test_a_spike_gets_one_label_with_its_time_and_size():
    planted = [(50, 0, 1), (150 + 1 / 3, 0, 1), (250, 1, 1), (300, 2, 1)]
    assert spikes_of(circuit_of(), signal_of(planted)) == pytest.approx(np.array(planted), abs=0.05)
    small, large = spikes_of(circuit_of(), signal_of([(50, 0, 0.8), (150, 0, 1.3)]))[:, 2]
    assert 0.8 < small < 0.9 and 1.2 < large < 1.3  # the prior pulls both towards 1


@pytest.mark.parametrize("apart", range(-24, 25, 3))
def test_a_hidden_spike_is_found(apart):
    planted = np.array(sorted([(100, 0, 1), (100 + apart, 2, 1)]))
    found = spikes_of(circuit_of(), signal_of([(time, unit, 1) for time, unit, _ in planted]))
    assert found[np.argsort(found[:, 1]), :2] == pytest.approx(planted[np.argsort(planted[:, 1]), :2], abs=0.7)
    assert (np.diff(found[:, 0]) > -1).all()


def test_a_looser_prior_lets_a_shrunken_spike_through():
    signal = signal_of([(50, 2, 0.49)])
    assert len(spikes_of(circuit_of(), signal)) == 0
    assert spikes_of(circuit_of(own_stiffness=4, lowest=0.2), signal)[:, 1].tolist() == [2]


def test_a_giant_spike_between_two_phases_leaves_no_ghost():
    heights = HEIGHTS * np.array([[12], [1], [1]])
    planted = [(50 + 60 * i + i / 6, 0, 0.95 + 0.02 * i) for i in range(5)]
    assert spikes_of(circuit_of(heights), signal_of(planted, heights=heights))[:, 1].tolist() == [0] * 5


def test_of_two_equal_rivals_only_one_fires_and_background_is_silent():
    twins = HEIGHTS[[0, 0, 2]]
    signal = signal_of([(50, 0, 1), (150, 2, 1)], heights=twins)
    assert spikes_of(circuit_of(twins, reported=(True, True, False)), signal)[:, :2].tolist() == [[50, 0]]


def test_whitening_and_drive_follow_their_equations():
    rng = np.random.default_rng(0)
    whitener, signal = rng.normal(0, 0.3, (CHANNELS, CHANNELS, 4)), rng.integers(-40, 41, (CHANNELS, 600))
    circuit = circuit_of(whitener=whitener)
    Machine(circuit).run(signal, trains := Activity.blank(circuit, 600))
    late = np.pad(signal / INPUT_ONE, [(0, 0), (40, 0)])
    white = sum(whitener[:, :, lag] @ late[:, 39 - lag : 639 - lag] for lag in range(4))
    assert np.abs(np.cumsum(trains.white.T - white, axis=1)[:, :60]).max() < 2  # the error is carried, not lost
    assert np.abs(trains.white.T - white).max() < 1.1
    gating, sent = circuit.gating, np.pad(trains.white, [(40, 0), (0, 0)])
    heard, sums = np.zeros_like(trains.alarms), np.zeros((2, *trains.alarms.shape), int)
    for source, target, delay, weight in zip(*gating.watch[:4]):
        heard[:, target] += weight * sent[39 - delay : 639 - delay, source]
    assert np.array_equal(trains.alarms, np.abs(heard) >= gating.alarm) and 0.01 < trains.alarms.mean() < 0.9
    for tap, target, *weights in zip(*circuit.drive[:2], circuit.drive.weight, gating.slope):
        sums[:, 1:, target] += np.outer(weights, trains.taps[:-1, tap])
    mixed = (np.repeat(sums, PHASES, axis=2) * gating.mix.T[:, None]).sum(axis=0) // 1024 + gating.offset.repeat(PHASES)
    assert np.array_equal(trains.relays[3:], mixed[3:] * trains.alarms[:-3].repeat(PHASES, axis=1))


def test_noise_alone_seldom_opens_the_taps():
    machine = Machine(circuit_of())
    machine.run(np.rint(INPUT_ONE * np.random.default_rng(0).standard_normal((CHANNELS, 20_000))))
    assert 0 < machine.counts.gates.max() < 0.04 * 20_000 and machine.counts.spikes.sum() < 3


def test_a_spike_moves_the_weights_by_the_papers_rule():
    circuit, rng = circuit_of(learn=True), np.random.default_rng(0)
    machine, trains = Machine(circuit), Activity.blank(circuit, 400)
    machine.run(signal_of([(50.2, 0, 0.9)]) + rng.integers(-12, 13, (CHANNELS, 400)), trains)
    (step,), rows, gating = np.flatnonzero(trains.lessons[:, 0]), circuit.drive.target == 0, circuit.gating
    x = trains.taps[step - circuit.lesson_delay - 1, circuit.drive.source[rows]] * gating.lesson_gain[0, 2] / 4096
    atoms, code = np.c_[circuit.drive.weight[rows], gating.slope[rows]], trains.lessons[step, [0, 3]] / 4096
    most = 2 * gating.lesson_gain[0, 2] / 4096
    expected = 2.0**-gating.rate_bits * np.clip(x - atoms @ code, -most, most) * code[0]
    change = machine.weights.drive / 256 - circuit.drive.weight
    assert change[rows] == pytest.approx(expected, rel=0.02, abs=0.004) and not change[~rows].any()
    assert 0.85 < code[0] < 0.97 and np.linalg.norm(x - atoms @ code) < 0.3 * np.linalg.norm(x)


def test_learning_finds_a_changed_shape_and_keeps_the_norm():
    circuit, moved, rng = circuit_of(learn=True), np.array([[12, 6, -3]]), np.random.default_rng(0)
    signal = signal_of([(50 + 60 * i + rng.random(), 0, 1) for i in range(900)], 55_000, moved)
    machine, rows = Machine(circuit), circuit.drive.target == 0
    labels = machine.run(np.rint(signal + INPUT_ONE * rng.standard_normal(signal.shape)))
    assert np.count_nonzero(labels["neuron"] < PHASES) == 900
    channels, delays = circuit.gating.taps[circuit.drive.source[rows]].T
    assert np.corrcoef(machine.weights.drive[rows], moved[0, channels] * shape(0)[23 - delays])[0, 1] > 0.99
    gain, bid = circuit.gating.mix[1, 0] / 1024, 128
    norm = np.hypot(np.linalg.norm(machine.weights.drive[rows]) * gain, machine.weights.offsets[0] / 10) / 256 / bid
    assert norm == pytest.approx(1, abs=0.01)


@given(
    st.integers(0, 1000),
    st.sampled_from([1, 4, 12]),
    st.integers(1, 8),
    st.lists(st.integers(0, 900), max_size=6),
    st.booleans(),
)
def test_no_input_overflows_and_chunks_do_not_matter(seed, scale, bit_width, cuts, learn):
    rng, circuit = np.random.default_rng(seed), circuit_of(scale * HEIGHTS, bit_width, learn=learn)
    burst = [(time, rng.integers(3), 3) for time in rng.integers(10, 400, 60)]
    signal = signal_of(burst, 900, scale * HEIGHTS).clip(-circuit.input_limit, circuit.input_limit)
    signal[:, 450:] = circuit.input_limit * np.repeat(rng.choice([-1, 1], (CHANNELS, 150)), 3, axis=1)
    whole, machine = Machine(circuit).run(signal, trains := Activity.blank(circuit, 900)), Machine(circuit)
    assert len(whole) and np.abs(trains.white).max() < 2**bit_width
    assert max(np.abs(train).max(initial=0) for train in trains) < 2**15
    assert np.array_equal(whole, np.concatenate([machine.run(part) for part in np.split(signal, sorted(cuts), axis=1)]))


@given(st.lists(st.sampled_from([0, 0.01, 0.3, 1, 6, 25]), min_size=2, max_size=2), st.integers(1, 8), st.booleans())
def test_templates_of_any_sizes_make_a_network_and_an_empty_one_never_fires(scales, bit_width, learn):
    heights = np.array([1, *scales])[:, None] * HEIGHTS[[1, 0, 2]]
    circuit = circuit_of(heights, bit_width, learn=learn)
    spikes = [(50 + 100 * unit, unit, 1) for unit in range(3)]
    signal = signal_of(spikes, heights=heights).clip(-circuit.input_limit, circuit.input_limit)
    assert heights[Machine(circuit).run(signal)["neuron"] // PHASES].any(axis=1).all()


def test_a_circuit_beyond_the_widths_is_refused():
    circuit = circuit_of()
    with pytest.raises(OverflowError, match="drive could deliver"):
        check(circuit._replace(white_levels=np.full(CHANNELS, 255)))
    with pytest.raises(OverflowError, match="delay"):
        check(circuit._replace(forward=circuit.forward._replace(delay=circuit.forward.delay + 40)))
    with pytest.raises(ValueError, match="do not exist"):
        check(circuit._replace(drive=circuit.drive._replace(source=circuit.drive.source + 1)))
    with pytest.raises(OverflowError, match="lateral current"):
        strong = circuit.forward._replace(weight=circuit.forward.weight * 10)
        Machine(circuit._replace(forward=strong)).run(signal_of([(50, 0, 1)]))
