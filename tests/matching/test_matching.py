"""The matcher recovers planted spikes."""

import numpy as np
import pytest

from spikeinterface_nss.frontend import whitening
from spikeinterface_nss.frontend.conditioner import TICK, Signal
from spikeinterface_nss.frontend.noise import Noise, fit_noise
from spikeinterface_nss.matching.bank import ENTRY, Bank
from spikeinterface_nss.matching.classification import classify_matches
from spikeinterface_nss.matching.scanner import KEPT, Scanner, match_alone
from spikeinterface_nss.matching.shapes import BEFORE, LENGTH, PHASES, Neighbourhoods, advance, best_lags
from spikeinterface_nss.network.classifier import dynamics_of

PROFILES = np.array([[14, 5, 2, 0], [3, 12, 9, 1], [6, 0, 4, 10]])


def spike(times):
    return (times**2 / 2 - 1) * np.exp(-(times**2) / 4)


TEMPLATES = (PROFILES[:, :, None] * spike(np.arange(LENGTH) - BEFORE)).astype("float32")


def scan(planted, templates=TEMPLATES):
    signal = Signal.blank(4, 2500)
    signal.valid[:], signal.body[:] = True, np.random.default_rng(0).standard_normal(signal.body.shape)
    noise = fit_noise(signal.body, np.arange(8, 20_000), Neighbourhoods.of(np.zeros((4, 3))).nearest)
    for time, unit, amplitude in planted:
        signal.body[:] += amplitude * PROFILES[unit, :, None] * spike(np.arange(20_000) - time)
    entries = np.zeros(len(templates), ENTRY)
    entries["cost"] = 12
    return match_alone(signal, Bank(noise, Neighbourhoods.bundle(4), entries, templates)), signal, noise


@pytest.mark.parametrize("apart", [0.0, 1.3, 4.6, 11.2, 25.5, 200.0])
def test_overlapping_spikes_are_found_between_samples(apart):
    planted = [(500.37 * (1 + i) + k * apart, (i + k) % 3, 0.9 + 0.2 * k) for i in range(30) for k in (0, 1)]
    matches = scan(planted)[0].matches
    for unit in range(3):
        times, amplitudes = np.array([(time, size) for time, which, size in planted if which == unit]).T
        found = matches[matches["unit"] == unit]
        assert np.allclose(found["place"] / PHASES + BEFORE, times, atol=0.45)
        assert np.abs(found["amplitude"] - amplitudes).mean() < 0.07


def test_each_waveform_is_aligned_with_the_other_spike_peeled_off():
    found = scan([(500.37 * (1 + i) + 3.3 * unit, unit, 1.0) for i in range(36) for unit in (0, 1)])[0]
    for unit in (0, 1):
        assert np.abs(found.waveforms[found.matches["unit"] == unit].mean(axis=0) - TEMPLATES[unit]).max() < 0.8


def test_the_stream_is_whitened_as_a_template_is():
    found, signal, noise = scan([], TEMPLATES[:0])
    expected = whitening.whiten(noise.whitener.on(np.arange(4)), signal.body)
    assert np.allclose(found.residual[:, KEPT:], expected[:, :-KEPT], atol=1e-4)


@pytest.mark.parametrize("gap", [(101, 102), (100, 102), (100, 103)])
@pytest.mark.parametrize("ticks", [1, 2, 3, 300])
def test_whitening_goes_on_after_a_gap_whatever_the_chunks(gap, ticks):
    found, signal, _ = scan([], TEMPLATES[:0])
    signal.valid[slice(*gap)] = False
    scanner = Scanner.at_rest(4)
    parts = [scanner.match(signal.cut(at, at + ticks), found.bank, True).residual for at in range(0, 300, ticks)]
    expected = found.residual[:, KEPT : 300 * TICK] * np.repeat(signal.valid[:300], TICK)[:-KEPT]
    assert np.array_equal(np.hstack(parts)[:, KEPT:], expected)


def test_a_spikes_label_does_not_depend_on_those_classified_with_it():
    found = scan([(300.37 * (1 + i), i % 3, 0.8 + 0.01 * i) for i in range(40)])[0]
    found.bank.entries["unit_id"] = [0, 1, 2]
    found.matches["unit"][5] = -1

    def labels_of(rows):
        some = found._replace(matches=found.matches[rows], waveforms=found.waveforms[rows])
        return classify_matches(some, dynamics_of("tdq", 2)).labels.tolist()

    together = labels_of(slice(None))
    assert len(together) == 39
    assert together == [label for row in range(40) for label in labels_of(slice(row, row + 1))]


@pytest.mark.parametrize("count", [1, 2, 5])
def test_each_of_several_templates_gets_its_own_lag_and_product(count):
    places = [-40, 24, 0, -8, 56][:count]
    others = np.array([(1 + i) * advance(TEMPLATES[0], place) for i, place in enumerate(places)])
    lags, products = best_lags(TEMPLATES[0], others)
    assert np.abs(lags - places).max() <= 1
    assert np.allclose(products, np.arange(1, count + 1) * np.square(TEMPLATES[0]).sum(), rtol=0.03)


@pytest.mark.parametrize("place", [-40, -5, 0, 9, 37])
def test_moving_a_template_equals_sampling_it_later(place):
    expected = PROFILES[0, :, None] * spike(np.arange(LENGTH) - BEFORE + place / PHASES)
    assert np.allclose(advance(TEMPLATES[0], place), expected, atol=0.2)
    assert abs(best_lags(TEMPLATES[0], expected[None].astype("float32"))[0][0] - place) <= 1


def plain_bank(templates, tails=None, **fields):
    """Of one site, in noise that is white already."""
    width = templates.shape[1]
    weights = np.zeros((width, 1, whitening.LAGS), "float32")
    weights[..., 0] = 1
    whitener = whitening.Whitener(np.arange(width)[:, None].copy(), weights, np.zeros(width, "float32"))
    entries = np.zeros(len(templates), ENTRY)
    entries["cost"], entries["unit_id"] = 10, np.arange(len(templates))
    for field, value in fields.items():
        entries[field] = value
    noise = Noise(whitener, np.ones(width), np.ones(width), 1.0, [])
    return Bank(noise, Neighbourhoods.bundle(width), entries, templates.astype("float32"), tails or {})


def white_signal(channels, ticks, level=1.0):
    signal = Signal.blank(channels, ticks)
    signal.valid[:], signal.body[:] = True, level * np.random.default_rng(1).standard_normal(signal.body.shape)
    return signal


def bursts(sizes):
    signal = white_signal(4, 1000)
    for start in range(300, 7000, 900):
        for rank, size in enumerate(sizes):
            signal.body[:] += size * 2 * PROFILES[0, :, None] * spike(np.arange(8000) - start - 60.3 * rank)
    return signal


def test_late_spikes_of_a_burst_are_found_and_named_only_with_shrinkage():
    signal, templates = bursts([1, 0.7, 0.45, 0.35]), 2 * TEMPLATES
    assert len(match_alone(signal, plain_bank(templates)).matches) == 16
    named = classify_matches(match_alone(signal, plain_bank(templates, shrinkage=[0.55, 0, 0])), dynamics_of("tdq", 2))
    assert named.labels["unit"].tolist() == [0] * 32
    assert np.allclose(named.matches["amplitude"].reshape(8, 4), [1, 0.7, 0.45, 0.35], atol=0.08)


def test_a_small_spike_long_after_the_last_is_still_refused():
    assert not len(match_alone(bursts([0.35]), plain_bank(2 * TEMPLATES, shrinkage=0.55)).matches)


def test_a_burst_goes_on_when_the_bank_changes_its_order():
    signal, scanner = bursts([1, 0.35]), Scanner.at_rest(4)
    first = plain_bank(2 * TEMPLATES, shrinkage=0.55)
    second = plain_bank(2 * TEMPLATES[::-1], shrinkage=0.55, unit_id=[2, 1, 0])
    scanner.use(first)
    assert scanner.match(signal.cut(0, 43), first).matches["unit"].tolist() == [0]
    scanner.use(second, first)
    assert scanner.match(signal.cut(43, 60), second).matches["unit"].tolist() == [2]


@pytest.mark.parametrize("ticks", [1, 7, 500])
def test_a_tail_is_taken_out_at_its_phase_whatever_the_chunks(ticks):
    def long_spike(times):
        return PROFILES[0, :, None] * (spike(times) + 0.8 * spike(times - 23) + 0.7 * spike(times - 100))

    signal, whole = white_signal(4, 500, level=0), long_spike(np.arange(LENGTH + 96) - BEFORE).astype("float32")
    for time in 200.37 * np.arange(1, 18):
        signal.body[:] += long_spike(np.arange(4000) - time)
    bank, scanner = plain_bank(whole[None, :, :LENGTH], {0: whole[:, LENGTH:]}), Scanner.at_rest(4)
    scanner.use(bank)
    parts = [scanner.match(signal.cut(i, min(i + ticks, 500)), bank, keep_residual=True) for i in range(0, 500, ticks)]
    assert sum(len(part.matches) for part in parts) == 17
    assert max(np.abs(part.residual).max() for part in parts) < 1.0
    assert len(match_alone(signal, plain_bank(whole[None, :, :LENGTH])).matches) > 30


def test_a_crowd_on_wide_neighbourhoods_is_recovered():
    rng, places = np.random.default_rng(2), np.c_[np.arange(160) % 4, np.arange(160) // 4, np.zeros(160)] * 8.0
    neighbourhoods, homes = Neighbourhoods.of(places, 64), np.arange(1, 160, 5)
    profiles = 14 * np.exp(-np.linalg.norm(places[homes, None] - places, axis=2) / 12)
    templates = np.take_along_axis(profiles, neighbourhoods.channels[homes], 1)[..., None] * spike(
        np.arange(LENGTH) - BEFORE
    )
    signal, planted = white_signal(160, 500), []
    for unit in range(len(homes)):
        for time in np.arange(100, 3400, 500) + rng.uniform(0, 400, 7):
            signal.body[:] += profiles[unit, :, None] * spike(np.arange(4000) - time)
            planted.append((unit, time))
    narrow = plain_bank(templates, neighbourhood=homes)
    bank = Bank(plain_bank(np.zeros((0, 160, LENGTH))).noise, neighbourhoods, narrow.entries, narrow.templates)
    named = classify_matches(match_alone(signal, bank), dynamics_of("tdq", 2))
    found = sorted(zip(named.labels["unit"], named.matches["place"] / PHASES + BEFORE))
    assert neighbourhoods.channels.shape == (160, 64) and len(found) == len(planted)
    assert np.allclose(found, planted, atol=0.45)
