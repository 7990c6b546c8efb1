"""Tells neurons from artefacts too small to be blanked, by shape and spread. Those are explained, and not reported."""

from functools import lru_cache

import numpy as np

from .._simd import Array
from ..frontend.filters import high_pass_section
from ..frontend.whitening import RATE
from ..matching.shapes import BEFORE, LENGTH

CLEAR_PEAK = 6.0  # noise levels; a smaller template is too noisy for its shape to be judged
STEP_LIKENESS = 0.975  # cosine with a filtered step, which may sag with any of these time constants, in samples
STEP_DECAYS = (np.inf, 60.0, 24.0)
#: On a small group, all but a share of an artefact's energy, and this much for each spike's noise, is common. The share
#: depends on how far a unit is trusted, because a neuron midway between the wires comes close to it.
UNCOMMON_NOISE, UNCOMMON_SHARES = 45.0, (0.002, 0.0004, 0.0001)
WARY, NEUTRAL, TRUSTED = range(3)
#: On a dense probe, the site's far channels see this much of an artefact; if they lie this far, where no neuron does.
FAR_SHARE, FAR_UM = 0.6, 85.0
#: Or each channel has over the first share or under the second, as where the probe leaves the brain.
PLATEAU, CLIFF, PLATEAU_CHANNELS = 0.5, 0.1, 8
#: An axon's spike can be this like a charge-balanced pulse, whose phases last these samples. So a stimulus must also
#: keep a beat: this share of its intervals lie within these seconds of their median.
PULSE_LIKENESS, PULSE_WIDTHS, ON_BEAT, BEAT_S = 0.95, np.arange(1, 6.1, 0.4), 0.5, 3e-4


def _filtered(raw: Array, freq_min: float) -> Array:
    """(shapes, 2 + LENGTH) high-passed, and of unit norm."""
    gain, a1, a2 = high_pass_section(RATE, freq_min)
    shapes = np.pad(gain * np.diff(raw, 2), ((0, 0), (2, 0)))
    for t in range(2, LENGTH + 2):
        shapes[:, t] -= a1 * shapes[:, t - 1] + a2 * shapes[:, t - 2]
    return shapes[:, 2:] / np.linalg.norm(shapes, axis=1, keepdims=True)


def _edge(since: Array) -> Array:
    return np.clip(since / 1.2 + 0.5, 0, 1)


@lru_cache(maxsize=4)
def _steps(freq_min: float) -> Array:
    """With their edges around BEFORE."""
    since = np.arange(-2, LENGTH) - np.arange(BEFORE - 3, BEFORE + 1, 0.25)[:, None]
    return _filtered(np.concatenate([_edge(since) * np.exp(-since / decay) for decay in STEP_DECAYS]), freq_min)


@lru_cache(maxsize=4)
def _pulses(freq_min: float) -> Array:
    since = np.arange(-2, LENGTH) - np.arange(1, BEFORE + 1, 0.25)[:, None]
    raw = [_edge(since) - 2 * _edge(since - width) + _edge(since - 2 * width) for width in PULSE_WIDTHS]
    return _filtered(np.concatenate(raw), freq_min)


def is_stimulus(filtered: Array, times: Array, freq_min: float, wary: bool) -> bool:
    """Whether a template (channels, samples) is one rectangular, biphasic pulse on all channels, and keeps a beat."""
    gaps = np.diff(times)
    if not wary and (len(gaps) < 5 or np.mean(np.abs(gaps - np.sort(gaps)[len(gaps) // 2]) < BEAT_S) < ON_BEAT):
        return False
    return bool(
        np.square(_pulses(freq_min) @ filtered.T).sum(axis=1).max() > PULSE_LIKENESS**2 * np.square(filtered).sum()
    )


def _is_level(sizes: Array) -> bool:
    """Whether a row of ``sizes``, from a site's nearest channel on, does not fall with distance as a neuron's does."""
    shares = sizes / sizes.max(axis=1, keepdims=True)
    far, high = np.median(shares[:, -shares.shape[1] // 3 :], axis=1), shares > PLATEAU
    ends_in_a_cliff = (high | (shares < CLIFF)).all(axis=1) & (high.sum(axis=1) >= PLATEAU_CHANNELS)
    return bool(far[0] > FAR_SHARE or ends_in_a_cliff.any())


def looks_made(filtered: Array, scales: Array, support: float, freq_min: float, wide: bool, trust: int) -> bool:
    """Whether a template (channels, samples), filtered and in noise levels, is a step or is the same everywhere.

    ``scales`` (channels, 1) turned the signal into noise levels. It may be the same before that, or after.
    """
    filtered, scales = filtered[used := filtered.any(axis=1)], scales[used]
    heights = np.abs(filtered).max(axis=1)
    if (
        wide
        and len(heights) >= 8
        and heights.max() > CLEAR_PEAK / 2
        and _is_level(np.array([heights, heights / scales[:, 0]]))
    ):
        return True
    if heights.max(initial=0) < CLEAR_PEAK:
        return False
    largest = filtered[heights.argmax()]
    if np.abs(_steps(freq_min) @ largest).max() > STEP_LIKENESS * np.linalg.norm(largest):
        return True
    if wide:
        return False
    scaled, raw = (np.square(x - x.mean(axis=0)).sum() for x in (filtered, filtered * (scales.mean() / scales)))
    uncommon = min(scaled - UNCOMMON_NOISE / support, raw)  # a noisy template cannot show that the raw ones are equal
    return len(filtered) >= 3 and bool(uncommon < UNCOMMON_SHARES[trust] * np.square(filtered).sum())
