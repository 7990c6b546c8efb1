"""From snippets that someone else has cut, to a network's inputs."""

from collections.abc import Mapping

import numpy as np

from .._kernels import Array, padded, zeros
from .conditioner import Conditioner, Design, Signal

SINC_REACH = 6  # samples


def common_peak(waveforms: Array) -> int:
    """The sample on which snippets (spikes, samples, channels) were aligned: where most have their extreme."""
    return int(np.bincount(np.abs(waveforms).max(axis=2).argmax(axis=1), minlength=1).argmax())


def resample_snippets(
    waveforms: Array, sampling_frequency: float, rate: float, before: int, length: int, peak: float | None = None
) -> Array:
    """Snippets of ``length`` samples at ``rate``, with their ``peak`` at ``before``. What they do not cover is 0."""
    peak = common_peak(waveforms) if peak is None else peak
    places = peak + (np.arange(length) - before) * sampling_frequency / rate
    offsets = (np.arange(waveforms.shape[1]) - places[:, None]) * min(1.0, rate / sampling_frequency)
    taps = np.sinc(offsets) * np.sinc(offsets / SINC_REACH) * (np.abs(offsets) < SINC_REACH)
    covered = (places > -0.5) & (places < waveforms.shape[1] - 0.5)
    taps[covered] /= taps[covered].sum(axis=1, keepdims=True)
    taps[~covered] = 0
    return (taps @ waveforms).astype(np.float32)


def filter_traces(front_end: Mapping[str, Array], traces: Array, more_ticks: int) -> Signal:
    """Filter raw ``traces`` as the network's training data was. ``more_ticks`` of gap follow them."""
    step = float(front_end["sampling_frequency"] / front_end["rate"])
    reference = bool(front_end.get("reference", False))
    design = Design(front_end["filter_taps"], step, tuple(front_end["high_pass"].tolist()), reference)
    design = design._replace(mains=bool(front_end.get("mains", False)))
    conditioner = Conditioner.at_rest(traces.shape[1], design)
    parts = conditioner.filter(traces, design), conditioner.drain(design, more_ticks)
    signal = Signal.blank(traces.shape[1], sum(len(part.valid) for part in parts))
    signal.body[:] = np.hstack([part.body for part in parts])
    signal.valid[:] = np.hstack([part.valid for part in parts])
    return signal


def cut_snippets(front_end: Mapping[str, Array], traces: Array, sample_indices: Array) -> Array:
    """Filter raw ``traces`` as the network's training data was, and cut (spikes, ``length``, channels) at ``rate``."""
    step = float(front_end["sampling_frequency"] / front_end["rate"])
    before = int(front_end["before"])
    length = int(front_end["length"])
    body = filter_traces(front_end, traces, length).body
    columns = np.rint(sample_indices / step).astype(np.int64)[:, None] + np.arange(length) - before
    return body.T[np.maximum(columns, 0)]


def network_inputs(front_end: Mapping[str, Array], waveforms: Array, sampling_frequency: float | None) -> Array:
    """Unit-norm, padded inputs for band-passed snippets (spikes, samples, the network's channels).

    Unless ``sampling_frequency`` is None, they are resampled to ``length`` samples at ``rate`` with the peak at
    ``before``. The adaptive preset then whitens them with ``filters`` (lags, from, to), moves them by each of
    ``shifts`` (shifts, length, window), keeps the shift that lies closest to one of ``templates`` (units, inputs − 1),
    and appends ``constant``. Inputs run channel after channel.
    """
    rate = float(front_end["rate"])
    before = int(front_end["before"])
    length = int(front_end["length"])
    if sampling_frequency is not None:
        waveforms = resample_snippets(waveforms, sampling_frequency, rate, before, length)
    snippets = waveforms.astype(np.float64)
    flat = snippets.transpose(0, 2, 1).reshape(len(snippets), length * snippets.shape[2])
    if "filters" in front_end:
        flat = _whitened_and_aligned(front_end, snippets)
    size = np.sqrt((flat * flat).sum(axis=1, keepdims=True))
    inputs = zeros(len(flat), padded(flat.shape[1]))
    inputs[:, : flat.shape[1]] = flat / np.where(size > 0, size, 1)
    return inputs


def _whitened_and_aligned(front_end: Mapping[str, Array], snippets: Array) -> Array:
    templates = front_end["templates"]
    constant = float(front_end["constant"])
    white = np.zeros(snippets.shape)
    for lag, matrix in enumerate(front_end["filters"]):
        white[:, lag:] += snippets[:, : snippets.shape[1] - lag] @ matrix
    best = np.zeros((len(white), templates.shape[1]))
    scores = np.full(len(white), -np.inf)
    for shift in front_end["shifts"]:
        moved = (white.transpose(0, 2, 1) @ shift).reshape(best.shape)
        fits = ((moved @ templates.T + constant**2) / np.sqrt((templates**2).sum(axis=1) + constant**2)).max(axis=1)
        best[fits > scores] = moved[fits > scores]
        scores = np.maximum(fits, scores)
    return np.column_stack([best, np.full(len(best), constant)])
