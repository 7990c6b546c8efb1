"""Measures the noise, names bad channels, and fits the filter that whitens the rest."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d

from .._kernels import LANES, Array, gram, kernel, zeros
from .._kernels.threads import THREAD_UNITS, share, share_rows
from .conditioner import TICK, Signal
from .peaks import MAD_TO_SD
from .whitening import LAGS, Whitener

NEIGHBOURS = 10  # channels that predict each channel's noise
#: Or this share of the channels that a template spans, if that is more. Where contacts lie very close, ten of them
#: cover so little tissue that three times the noise is left along a wide template, and matches it.
NEIGHBOUR_SHARE = 0.19
RIDGE = 0.02  # of each channel's variance; it stops bands that were filtered away from being raised again
#: The noise model is fitted on this many samples.
FIT_SAMPLES = 8192
#: It is not fitted on fewer than this.
MIN_FIT_SAMPLES = 512
LEVEL_SAMPLES = 1500
SMOOTHER = (-0.03, 0.27, 0.52, 0.27, -0.03)
LOUD = 4.5  # noise levels; a tick that goes beyond this may hold a spike
#: A channel is flat if its noise level is under this share of the median channel's.
FLAT = 0.02
#: It is very noisy at this many times that level, unless it shows spikes.
NOISY_CHANNEL_RATIO = 4.0
#: At this many times, it is very noisy in any case.
WILD = 30.0
DUPLICATE = 0.999  # correlation
#: The model is fitted again if the log of all noise levels changes by this.
CHANGE_OF_ALL = 0.12
#: It also is if that of one channel changes by this.
CHANGE_OF_ONE = 0.4
#: Bursts of noise are looked for in stretches of this length.
BURST_TICKS = 24
#: They are looked for on this many channels.
BURST_CHANNELS = 8
#: A stretch is part of a burst if it is this many times as large as a quiet one.
BURST_FACTOR = 1.45
#: That is the stretch at this quantile.
QUIET_SHARE = 0.15
#: Fewer stretches do not show it.
MIN_STRETCHES = 30


class Noise(NamedTuple):
    whitener: Whitener
    levels: Array  # (channels,): standard deviation of the filtered noise
    smooth_levels: Array  # the same after ``smoothed``
    power: float  # variance of the whitened noise: a little under 1, by the ridge
    faults: list[tuple[int, str]]
    gain: float = 1.0  # of the signal, over that with which the model began

    def amplified(self, factor: float) -> "Noise":
        """For the same signal at ``factor`` times the gain."""
        neighbours, weights, scales = self.whitener
        weaker = zeros(*weights.shape)
        weaker[:] = weights / factor
        whitener = Whitener(neighbours, weaker, scales / np.float32(factor))
        levels = self.levels * factor, self.smooth_levels * factor
        return Noise(whitener, *levels, self.power, self.faults, self.gain * factor)

    def fits(self, levels: Array) -> bool:
        """Whether noise of these ``levels`` is still the noise that was fitted."""
        tiny = 1e-6 * max(levels.max(), self.levels.max())
        change = np.abs(np.log((levels + tiny) / (self.levels + tiny)))
        return bool(change.mean() < CHANGE_OF_ALL and change.max() < CHANGE_OF_ONE)

    def changed_channels(self, old: "Noise") -> list[tuple[int, float]]:
        """The sound channels whose level has changed otherwise than the rest's since ``old``, and by what factor."""
        channels = np.flatnonzero((self.whitener.scales > 0) & (old.whitener.scales > 0))
        if len(channels) < 3:  # then there is no majority
            return []
        changes = np.log(self.levels[channels] / old.levels[channels])
        changes -= np.median(changes)
        stands_out = np.abs(changes) > CHANGE_OF_ONE
        return list(zip(channels[stands_out].tolist(), np.exp(changes[stands_out]).tolist()))


def valid_columns(signal: Signal) -> Array:
    """Columns of ``signal.body`` that have only valid samples within the whitener's reach, outside bursts of noise."""
    usable = signal.valid & ~_in_bursts(signal)
    if usable.all():
        return np.arange(TICK, len(usable) * TICK)
    ticks = np.flatnonzero(usable[1:] & usable[:-1]) + 1
    return (ticks[:, None] * TICK + np.arange(TICK)).ravel()


def _in_bursts(signal: Signal) -> Array:
    """Which ticks lie in or beside three stretches in a row that are clearly louder than the signal's quiet ones."""
    count = len(signal.valid) // BURST_TICKS
    ticks = np.zeros(len(signal.valid), np.bool_)
    whole = signal.valid[: count * BURST_TICKS].reshape(count, BURST_TICKS).all(axis=1)
    if whole.sum() < MIN_STRETCHES:
        return ticks
    sizes = np.abs(signal.body[:: -(-len(signal.samples) // BURST_CHANNELS), : count * BURST_TICKS * TICK])
    summed = np.einsum("ct,c->t", sizes, 1 / (sizes[:, ::TICK].mean(axis=1) + np.float32(1e-30)))
    by_tick = np.einsum("skt->sk", summed.reshape(count, BURST_TICKS, TICK))
    typical = np.sort(by_tick, axis=1)[:, BURST_TICKS // 2]  # which a spike does not raise
    loud = typical > BURST_FACTOR * np.sort(typical[whole])[int(QUIET_SHARE * whole.sum())]
    lasting = np.convolve(loud, [1, 1, 1], "same") == 3
    ticks[: count * BURST_TICKS] = np.repeat(np.convolve(lasting, [1, 1, 1, 1, 1], "same") > 0, BURST_TICKS)
    return ticks if (signal.valid & ~ticks).sum() > QUIET_SHARE / 2 * signal.valid.sum() else np.zeros_like(ticks)


def measure_levels(body: Array, columns: Array, samples: int = LEVEL_SAMPLES, threads: int = 1) -> Array:
    """Each channel's noise level, from the median absolute value."""
    sampled = columns[:: max(1, len(columns) // samples)]
    middle = len(sampled) // 2

    def medians(channels: slice) -> Array:
        return np.partition(np.abs(body[channels, sampled]), middle, axis=1)[:, middle]

    return np.concatenate(share_rows(medians, len(body), threads, THREAD_UNITS)).astype(np.float64) / MAD_TO_SD


def fit_noise(
    body: Array, columns: Array, nearest: Array, avoid_spikes: bool = True, width: int = 0, threads: int = 1
) -> Noise:
    """Fit to these ``columns`` of ``body`` (channels, samples), for templates of ``width`` channels.

    ``nearest`` lists channels by distance from each.
    """
    body = np.ascontiguousarray(body)
    levels = measure_levels(body, columns, threads=threads)
    scales = np.divide(1, levels, out=np.zeros_like(levels), where=levels > 0).astype(np.float32)
    heights = _tick_heights(body, scales)
    faults = _faults(body, columns, levels, scales, heights)
    scales[list(faults)] = 0
    loud = heights > LOUD
    loud[:, 1:] |= loud[:, :-1].copy()
    loud[:, 1:-1] |= loud[:, :-2] | loud[:, 2:]
    count = min(max(NEIGHBOURS, int(NEIGHBOUR_SHARE * width)), len(body))
    ticks = columns // TICK

    def fit(near: tuple[int, ...]) -> tuple[Array, Array]:
        rows = np.array(near, np.int64)
        quiet = columns[~loud[rows].any(axis=0)[ticks]] if avoid_spikes else columns
        quiet = quiet if len(quiet) >= max(MIN_FIT_SAMPLES, len(columns) // 10) else columns
        chosen = np.linspace(0, len(quiet) - 1, min(FIT_SAMPLES, len(quiet) // LANES * LANES)).astype(np.int64)
        covariance = gram(_lagged(body, rows, scales, quiet[chosen])).astype(np.float64) / len(chosen)
        return _innovation_filters(covariance, len(near))

    predictors = {}  # by channel: the nearest good ones, from which its noise is predicted
    for channel in np.flatnonzero(scales):
        good = nearest[channel][scales[nearest[channel]] > 0]
        predictors[channel] = tuple(np.sort(good[:count]).tolist())
    distinct = sorted(set(predictors.values()))
    fitted = dict(zip(distinct, share(fit, distinct, threads)))

    neighbours = np.zeros((len(body), count), np.int64)
    weights = zeros(len(body), count, LAGS)
    powers = []
    for channel, near in predictors.items():
        filters, variances = fitted[near]
        row = int(np.searchsorted(near, channel))
        neighbours[channel, : len(near)] = near
        weights[channel, : len(near)] = filters[row].reshape(LAGS, -1).T.astype(np.float32) * scales[list(near), None]
        powers.append(variances[row])
    whitener = Whitener(neighbours, weights, scales)
    smooth = np.concatenate(
        share_rows(lambda rows: measure_levels(smoothed(body[rows]), columns, FIT_SAMPLES), len(body), threads, 1)
    )
    return Noise(whitener, levels, smooth, float(np.mean(powers)) if powers else 1.0, sorted(faults.items()))


def smoothed(samples: Array) -> Array:
    """Low-passed at about 3 kHz along the last axis: the band in which a unit's SNR is customarily stated."""
    return convolve1d(samples, SMOOTHER, mode="nearest")


def _innovation_filters(covariance: Array, count: int) -> tuple[Array, Array]:
    """Σ^(−½) (x[t] − Σₗ Aₗ x[t−l]), the whitened residual of a vector autoregression; and each row's variance."""
    ridged = covariance + RIDGE * np.eye(len(covariance))
    prediction = np.linalg.solve(ridged[count:, count:], ridged[count:, :count]).T
    residual = np.hstack([np.eye(count), -prediction])
    values, vectors = np.linalg.eigh(residual @ ridged @ residual.T)
    filters = (vectors / np.sqrt(values)) @ vectors.T @ residual
    return filters, ((filters @ covariance) * filters).sum(axis=1)


def _faults(body: Array, columns: Array, levels: Array, scales: Array, heights: Array) -> dict[int, str]:
    alive = np.sort(levels[levels > 0])
    typical = alive[(len(alive) - 1) // 2] if len(alive) else 0.0
    spiking = (heights > LOUD + 1).mean(axis=1)
    # A channel of higher gain shows spikes as the others do; a noisy one has drowned them.
    drowned = (levels > NOISY_CHANNEL_RATIO * typical) & (spiking <= np.median(spiking) / 4)
    faults = dict.fromkeys(np.flatnonzero(drowned | (levels > WILD * typical)).tolist(), "very noisy")
    faults |= dict.fromkeys(np.flatnonzero(levels <= FLAT * typical).tolist(), "flat")
    sample = np.zeros((len(body), MIN_FIT_SAMPLES), np.float32)
    sample[:] = np.clip(
        body[:, columns[np.arange(MIN_FIT_SAMPLES) * len(columns) // MIN_FIT_SAMPLES]] * scales[:, None], -3, 3
    )
    shared = gram(sample)
    twins = np.tril(shared**2 > DUPLICATE**2 * np.outer(shared.diagonal(), shared.diagonal()), -1).any(axis=1)
    return dict.fromkeys(np.flatnonzero(twins).tolist(), "a duplicate of another channel") | faults


@kernel
def _tick_heights(body: Array, scales: Array) -> Array:
    heights = np.zeros((len(body), body.shape[1] // TICK), np.float32)
    for c in range(len(body)):
        for t in range(heights.shape[1] * TICK):
            heights[c, t // TICK] = max(heights[c, t // TICK], abs(body[c, t]) * scales[c])
    return heights


@kernel
def _lagged(body: Array, channels: Array, scales: Array, columns: Array) -> Array:
    """(LAGS × channels, columns), in noise levels."""
    rows = np.empty((LAGS * len(channels), len(columns)), np.float32)
    for k in range(len(channels)):
        c = channels[k]
        for lag in range(LAGS):
            for i in range(len(columns)):
                rows[lag * len(channels) + k, i] = body[c, columns[i] - lag] * scales[c]
    return rows
