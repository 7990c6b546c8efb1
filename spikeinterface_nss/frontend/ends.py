"""Lays snippets on the working grid, and makes up what they do not cover: whitening would turn a step into a spike."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from .inputs import common_peak, resample_snippets
from .whitening import RATE

#: Working samples by which a snippet's own peak may be off the common one, as when it was cut at a threshold crossing.
PEAK_SHIFTS = np.arange(-24, 25) / 8
#: A peak whose sign is known is looked for only within this many of them.
SIGNED_REACH = 2.0
#: It is the peak after smoothing by a Gaussian of so many.
SMOOTHING = 0.7
STRAY_SHARE = 0.05  # of the snippets, at each end, that may cover less than all are cropped to
#: In band-passed snippets, the offsets hold less than this share of the power.
OFFSET_SHARE = 0.5
#: The noise that noiseless snippets are given, as a share of their peak.
MIN_NOISE = 0.02
FADE = 4.0  # working samples


class Laid(NamedTuple):
    snippets: Array  # (spikes, length, channels)
    spans: Array  # (spikes, 2): the first and last column that is each one's own
    first: int  # and those of nearly all
    last: int


def sign_of(waveforms: Array) -> int:
    """The way that most spikes point. Some rigs turn their signal upside down."""
    mean = waveforms.mean(axis=(0, 2))
    return 1 if mean.max() > -mean.min() else -1


def without_offsets(waveforms: Array) -> Array:
    """Each less its own mean, if they were not band-passed and so ride on the field potential."""
    offsets = waveforms.mean(axis=1, keepdims=True)
    return waveforms - offsets if np.square(offsets).mean() > OFFSET_SHARE * np.square(waveforms).mean() else waveforms


def with_some_noise(waveforms: Array) -> Array:
    """Made-up snippets that repeat exactly get a little, because all sizes are measured against the noise."""
    sample = waveforms[:: -(-len(waveforms) // 1000)]
    if 2 * len(np.unique(sample, axis=0)) > len(sample):
        return waveforms
    noise = np.random.default_rng(0).standard_normal(waveforms.shape, np.float32)
    return waveforms + np.float32(MIN_NOISE) * np.abs(sample).max() * noise


def laid(waveforms: Array, sampling_frequency: float, before: int, length: int, align: bool, sign: int) -> Laid:
    """With the peak at ``before``, and ends that fade out.

    With ``align``, that is each one's own peak, and all end at one distance from it. Otherwise, where a spike happens
    to be cut off would set it apart from its neuron's others. Only peaks of this ``sign`` count; with 0, both do.
    """
    count, samples, channels = waveforms.shape
    peaks = np.full(count, float(common_peak((sign * waveforms).clip(0) if sign else waveforms)))
    if align:
        peaks = _own_peaks(waveforms, sampling_frequency, peaks[0], sign)
    firsts = np.maximum(np.ceil(before - peaks * RATE / sampling_frequency), 0).astype(np.int64)
    lasts = np.minimum(before + (samples - 1 - peaks) * RATE / sampling_frequency, length - 1).astype(np.int64)
    first = int(np.quantile(firsts, 1 - STRAY_SHARE))
    last = int(np.quantile(lasts, STRAY_SHARE))
    spans = np.c_[np.maximum(firsts, first), np.minimum(lasts, last)]
    columns = np.arange(length)
    snippets = np.empty((count, length, channels), np.float32)
    for peak in np.unique(peaks):
        rows = peaks == peak
        inside = np.clip(columns, *spans[rows][0])
        own = resample_snippets(waveforms[rows], sampling_frequency, RATE, before, length, peak)
        snippets[rows] = own[:, inside] * np.exp(-(((columns - inside) / FADE) ** 2)).astype(np.float32)[:, None]
    return Laid(snippets, spans, first, last)


def _own_peaks(waveforms: Array, sampling_frequency: float, common: float, sign: int) -> Array:
    step = sampling_frequency / RATE
    samples = waveforms.shape[1]
    shifts = PEAK_SHIFTS[np.abs(PEAK_SHIFTS) <= SIGNED_REACH] if sign else PEAK_SHIFTS
    places = np.clip(common + shifts * step, 0, samples - 1)
    if sign:  # a sinc would ring at the snippet's start, and give a broad spike two peaks
        taps = np.exp(-0.5 * ((np.arange(samples) - places[:, None]) / max(SMOOTHING * step, 0.7)) ** 2)
        taps *= sign / taps.sum(axis=1, keepdims=True)
        heights = [np.einsum("t,stc->sc", row.astype(np.float32), waveforms).clip(0) for row in taps]
    else:
        heights = [resample_snippets(waveforms, sampling_frequency, RATE, 0, 1, place)[:, 0] for place in places]
    return places[np.argmax([np.square(height).sum(axis=1) for height in heights], axis=0)]


def continued(given: Laid, filters: Array) -> Array:
    """The snippets, going on at both ends as noise most likely would: so that ``filters`` (lags, from, to) leave least.

    A fade from the middle of a spike is far from that, and whitening makes a second, noisy spike of it.
    """
    count, length, channels = given.snippets.shape
    whitening = np.sum([np.kron(np.eye(length, k=lag), matrix) for lag, matrix in enumerate(filters)], axis=0)
    flat = given.snippets.reshape(count, -1).copy()
    columns = np.repeat(np.arange(length), channels)
    for span in np.unique(given.spans, axis=0):
        rows = np.flatnonzero((given.spans == span).all(axis=1))
        own = (columns >= span[0]) & (columns <= span[1])
        if not own.all():
            onward = -np.linalg.lstsq(whitening[~own].T, whitening[own].T, rcond=None)[0].T
            flat[np.ix_(rows, ~own)] = flat[np.ix_(rows, own)] @ onward
    return flat.reshape(count, length, channels)
