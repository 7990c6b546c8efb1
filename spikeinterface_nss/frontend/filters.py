"""Designs of the two presets' filters, and of the interpolator that moves a waveform by part of a sample."""

import numpy as np

from .._kernels import Array

RATE = 12_000.0  # the adaptive preset's working rate, in Hz
TICK = 8  # working samples; everything downstream moves in whole ticks, whatever the chunks were
BRIEF_VALUES = 1 << 13  # working samples of all channels; fewer take under 0.3 ms to filter or to match
RESAMPLING_PHASES = 128  # an output falls within 1/256 of an input sample of where it should
BAND_PASS_REACH_S = 2e-3
LOW_PASS_REACH_S = 0.4e-3  # short, because it is look-ahead
BUTTERWORTH_ORDER = 3
HIGHEST_EDGE = 0.45  # of the sampling rate


def _offsets(reach: int, phases: int) -> Array:
    """(phases, 2 reach): from an output at phase p after sample 0, to samples 1 − reach .. reach."""
    return np.arange(1 - reach, reach + 1) - np.arange(phases)[:, None] / phases


def _kaiser(position: Array, beta: float) -> Array:
    return np.i0(beta * np.sqrt(np.clip(1 - position**2, 0, None))) / np.i0(beta)


def band_pass_taps(sampling_frequency: float, freq_min: float, freq_max: float) -> Array:
    """A symmetric FIR with the gain of the paper's Butterworth filter run forwards and backwards: (phases, taps)."""
    reach = round(BAND_PASS_REACH_S * sampling_frequency)
    offsets = _offsets(reach, RESAMPLING_PHASES)
    cycles = (np.arange(512) + 0.5) / 1024
    edges = np.array([freq_min, min(freq_max, HIGHEST_EDGE * sampling_frequency)]) / sampling_frequency
    warped = np.tan(np.pi * cycles)
    low, high = np.tan(np.pi * edges)
    gain = 1 / (1 + ((warped**2 - low * high) / (warped * (high - low))) ** (2 * BUTTERWORTH_ORDER))
    whole = np.exp(2j * np.pi * cycles[:, None] * offsets[0])
    part = np.exp(-2j * np.pi * cycles * np.arange(RESAMPLING_PHASES)[:, None] / RESAMPLING_PHASES)
    taps = np.einsum("pf,ft->pt", part * gain, whole).real / len(cycles)
    # Cutting the response short would let field potentials through, so its first three moments are put back to 0.
    position = offsets / reach
    window = np.cos(np.pi / 2 * position) ** 0.5
    taps *= np.minimum(1, 2 * window)
    powers = position[..., None] ** np.arange(3)
    moments = np.einsum("pt,ptk->pk", taps, powers)[..., None]
    weights = np.linalg.solve(np.einsum("ptj,pt,ptk->pjk", powers, window, powers), moments)
    return (taps - window * (powers @ weights)[..., 0]).astype(np.float32)


def _sinc_taps(reach: int, phases: int, cutoff: float, beta: float) -> Array:
    offsets = _offsets(reach, phases)
    taps = np.sinc(2 * cutoff * offsets) * _kaiser(offsets / reach, beta)
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


def low_pass_taps(sampling_frequency: float, freq_max: float) -> Array:
    """The anti-aliasing FIR of the adaptive preset: (phases, taps)."""
    reach = 2 * max(3, round(LOW_PASS_REACH_S * sampling_frequency / 2))
    return _sinc_taps(reach, RESAMPLING_PHASES, min(freq_max / sampling_frequency, 0.42), beta=4.0)


def interpolation_taps(reach: int, phases: int) -> Array:
    """(phases, 2 reach): row p gives the signal at p / phases after sample 0 from samples 1 − reach .. reach."""
    return _sinc_taps(reach, phases, 0.5, beta=3.5)


def high_pass_section(rate: float, freq_min: float) -> tuple[float, float, float]:
    """(g, a1, a2) of the second-order Butterworth y = g (x − 2 x₁ + x₂) − a1 y₁ − a2 y₂."""
    k = float(np.tan(np.pi * freq_min / rate))
    gain = 1 / (1 + 2**0.5 * k + k * k)
    return gain, 2 * (k * k - 1) * gain, (1 - 2**0.5 * k + k * k) * gain
