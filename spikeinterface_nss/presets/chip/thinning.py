"""Takes out of a whitening filter the weights that matter least. On a chip, each costs an operation on every step."""

from functools import lru_cache

import numpy as np

from ..._kernels import Array
from ...frontend import whitening
from ...frontend.whitening import Whitener
from ...matching.bank import Bank

ERROR = 0.004  # of the whitened noise's variance, by which the thinner filter's output may differ
RESPONSE = 48  # samples, in which the noise forgets an impulse


def thinned(bank: Bank) -> tuple[Whitener, Array]:
    """The thinner filter, and the bank's templates as it whitens them."""
    full = bank.noise.whitener
    neighbourhoods = bank.entries["neighbourhood"]
    thin = full._replace(weights=_thinned(full.weights.shape, *(part.tobytes() for part in full)))
    templates = np.empty_like(bank.templates)
    for neighbourhood in np.unique(neighbourhoods):
        channels = bank.neighbourhoods.channels[neighbourhood]
        undo = whitening.inverse(full.on(channels))
        redo = thin.on(channels)
        for row in np.flatnonzero(neighbourhoods == neighbourhood):
            templates[row] = whitening.whiten(redo, whitening.unwhiten(undo, bank.templates[row]))
    return thin, templates


@lru_cache(maxsize=128)  # many banks share one filter
def _thinned(shape: tuple[int, int, int], neighbours: bytes, weights: bytes, scales: bytes) -> Array:
    nearby = np.frombuffer(neighbours, np.int64).reshape(shape[:2]).copy()
    full = Whitener(nearby, np.frombuffer(weights, np.float32).reshape(shape).copy(), np.frombuffer(scales, np.float32))
    thin = full.weights.copy()
    for channel in np.flatnonzero(full.scales):
        rows = np.flatnonzero(full.weights[channel].any(axis=1))
        covariance = _covariance(full, nearby[channel, rows], shape[2])
        thin[channel, rows] = _without_the_least(full.weights[channel, rows].ravel(), covariance).reshape(len(rows), -1)
    return thin


def _covariance(whitener: Whitener, channels: Array, lags: int) -> Array:
    """Of the noise that the filter whitens, over these channels and lags. It follows from the inverse filter."""
    undo = whitening.inverse(whitener.on(channels))
    impulses = np.zeros((len(channels), len(channels), RESPONSE), "f4")
    impulses[..., 0] = np.eye(len(channels))
    responses = np.array([whitening.unwhiten(undo, impulse) for impulse in impulses], np.float64)
    lagged = np.stack([np.pad(responses, [(0, 0), (0, 0), (lag, lags - lag)]) for lag in range(lags)], axis=2)
    rows = lagged.transpose(1, 2, 0, 3).reshape(len(channels) * lags, -1)
    return rows @ rows.T


def _without_the_least(weights: Array, covariance: Array) -> Array:
    """Optimal brain surgeon (Hassibi and Stork 1993): drop one weight at a time, and let the others make up for it."""
    weights = weights.astype(np.float64)
    kept = np.ones(len(weights), np.bool_)
    error = 0.0
    inverse = np.linalg.inv(covariance + 1e-6 * np.diag(covariance.diagonal() + covariance.diagonal().mean()))
    while kept.sum() > 1:
        losses = np.divide(weights**2, inverse.diagonal(), out=np.full(len(weights), np.inf), where=kept)
        least = losses.argmin()
        error += losses[least]
        if error > ERROR:
            break
        column = inverse[least] / inverse[least, least]
        weights = weights - weights[least] * column
        inverse = inverse - np.outer(column, inverse[least])
        kept[least] = False
    return weights * kept
