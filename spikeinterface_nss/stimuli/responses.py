"""How each unit answers the stimuli."""

import numpy as np
from scipy import signal, stats

from .._kernels import Array
from ..engine.model import Model
from ..frontend.excerpts import Reader
from ..storage.result import RESPONSE, Result, Stimulation
from .artefact import key_of
from .windows import read_padded

#: An answer is looked for up to this long after a stimulus starts, or until the next one does.
MAX_LATENCY_S = 0.05
#: Its spikes may be spread over about one of these.
WIDTHS_S = (5e-4, 1e-3, 2e-3, 4e-3, 8e-3, 16e-3, 32e-3)
#: The chance that a unit which does not answer seems to.
FALSE_ALARM = 1e-3
#: An answer lasts for this many standard deviations on each side of its latency.
REACH = 3.5
#: Waveforms are means of up to this many spikes, on so many channels, and reach this far before and after.
MAX_SPIKES = 60
CHANNELS = 4
WINDOW_S = (1e-3, 2e-3)
#: This much more is read on each side, for the filter.
MARGIN_S = 5e-3
BAND_HZ = (300.0, 5000.0)


def measure_responses(model: Model, result: Result, read: Reader, stimuli: Array) -> Stimulation:
    """``read`` gives the signal without its artefact. Channels are counted as in the model."""
    rate = result.sampling_frequency
    starts = key_of(stimuli[:, 0], stimuli[:, 1])
    reach_s = min(MAX_LATENCY_S, np.median(np.diff(starts)) / rate if len(starts) > 1 else np.inf)
    quiet_s = max(sum(result.num_samples) / rate - reach_s * len(starts), 0.0)
    length = sum(round(own_s * rate) for own_s in WINDOW_S)
    responses = np.zeros(len(result.units), RESPONSE)
    waveforms = np.full((len(result.units), 2, CHANNELS, length), np.nan, np.float32)
    channels = np.full((len(result.units), CHANNELS), -1, np.int64)
    for row, unit in enumerate(result.units):
        spikes = result.spikes[result.spikes["unit_id"] == unit["unit_id"]]
        keys = key_of(spikes["segment_index"], spikes["sample_index"])
        trials = starts.searchsorted(keys, "right") - 1
        lags_s = np.where(trials >= 0, (keys - starts[trials]) / rate, np.inf)
        is_late = lags_s >= reach_s
        # Where the stimuli leave no quiet time, the rate between them has to do.
        rate_hz = (is_late.sum() + 1) / quiet_s if quiet_s > 1 else len(keys) * rate / sum(result.num_samples)
        evoked = _first_answers(np.where(is_late, np.inf, lags_s), trials, rate_hz * len(starts), reach_s)
        responses[row] = np.nan, np.nan, len(evoked) / len(starts), np.nan
        if len(evoked):
            own = _near(model, int(unit["peak_channel"]))
            means = [_mean(spikes[rows], own, read, result) for rows in (evoked, is_late)]
            channels[row, : len(own)] = own
            waveforms[row, :, : len(own)] = means
            likeness = np.corrcoef(means[0].ravel(), means[1].ravel())[0, 1] if all(map(np.any, means)) else np.nan
            responses[row] = (
                1e3 * np.median(lags_s[evoked]),
                1e3 * lags_s[evoked].std(),
                len(evoked) / len(starts),
                likeness,
            )
    return Stimulation(stimuli, responses, channels, waveforms)


def _first_answers(lags_s: Array, trials: Array, chance_hz: float, reach_s: float) -> Array:
    """The rows of each trial's first spike within the unit's answer; or none, if it has no answer.

    The answer is the window that holds most beyond chance. Chance gives ``chance_hz`` spikes in all trials together.
    """
    ordered = np.sort(lags_s[np.isfinite(lags_s)])
    best = 0.0, 0.0, 0.0
    for width_s in WIDTHS_S if len(ordered) else ():
        counts = ordered.searchsorted(ordered + width_s, "right") - np.arange(len(ordered))
        count, expected = int(counts.max()), chance_hz * min(width_s, reach_s)
        gain = count * np.log(count / expected) - count + expected
        is_real = stats.poisson.sf(count - 2, expected) * len(ordered) * len(WIDTHS_S) < FALSE_ALARM
        if is_real and gain > best[0]:
            best = gain, ordered[counts.argmax()], ordered[counts.argmax()] + width_s
    _, first_s, last_s = best
    if not best[0]:
        return np.zeros(0, np.int64)
    inside = ordered[(ordered >= first_s) & (ordered <= last_s)]
    spread_s = REACH * inside.std()
    first_s, last_s = min(first_s, np.median(inside) - spread_s), max(inside[-1], np.median(inside) + spread_s)
    rows = np.flatnonzero((lags_s >= first_s) & (lags_s <= last_s))
    return rows[np.unique(trials[rows], return_index=True)[1]]


def _near(model: Model, peak: int) -> Array:
    group = next(group for group in model.groups if peak in group.channels)
    is_peak = group.channels == peak
    distances = np.linalg.norm(group.locations - group.locations[is_peak], axis=1) - is_peak
    return np.sort(group.channels[np.argsort(distances, kind="stable")[:CHANNELS]])


def _mean(spikes: Array, channels: Array, read: Reader, result: Result) -> Array:
    """(channels, samples), band-passed. It is 0 if there are no spikes."""
    rate = result.sampling_frequency
    before, after, margin = (round(own_s * rate) for own_s in (*WINDOW_S, MARGIN_S))
    changes = np.zeros((before + after + 2 * margin, len(channels)))
    chosen = spikes[["segment_index", "sample_index"]][:: len(spikes) // MAX_SPIKES + 1].tolist()
    for segment, sample in chosen:
        samples = read_padded(read, result.num_samples, segment, sample - before - margin - 1, sample + after + margin)
        changes += np.nan_to_num(np.diff(samples[:, channels], axis=0), posinf=0, neginf=0) / len(chosen)
    band = signal.butter(2, [BAND_HZ[0], min(BAND_HZ[1], 0.45 * rate)], "bandpass", fs=rate, output="sos")
    return signal.sosfiltfilt(band, np.cumsum(changes, axis=0), axis=0)[margin:-margin].T
