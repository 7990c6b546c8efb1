"""Groups waveforms that are known to be spikes, but are too weak for matching to find, in noise of unknown size."""

import numpy as np

from .._simd import Array, gram, padded, products, zeros

COMPONENTS, MOST_GROUPS, FEWEST_MEMBERS, ROUNDS = 12, 12, 30, 25
EMPTY = 0.5  # noise variances; a short snippet has nothing in other directions, which would shrink the shared variance


def group_weak(waveforms: Array) -> list[Array]:
    """The rows of each group, by a Gaussian mixture of one shared variance that grows while its BIC falls."""
    flat = waveforms.reshape(len(waveforms), -1)
    flat, columns = flat - flat.mean(axis=0), zeros(flat.shape[1], padded(len(flat)))
    columns[:, : len(flat)] = flat.T
    powers, axes = np.linalg.eigh(gram(columns).astype(np.float64) / len(flat))
    axes = axes[:, : -int(np.clip(np.count_nonzero(powers > EMPTY), 2, COMPONENTS)) - 1 : -1]
    points = products(flat, np.ascontiguousarray(axes.T, np.float32)).astype(np.float64)
    best, labels = _fit(points, np.zeros((1, points.shape[1])))
    while (count := labels.max() + 1) < MOST_GROUPS:
        means = np.array([points[labels == group].mean(axis=0) for group in range(count)])
        trials = []
        for group in range(count):
            spreads, directions = np.linalg.eigh(np.cov(points[labels == group].T))
            step = 0.8 * np.sqrt(spreads[-1]) * directions[:, -1]
            trials.append(
                _fit(points, np.vstack([np.delete(means, group, 0), means[group] + step, means[group] - step]))
            )
        score, found = min(trials, key=lambda trial: trial[0])
        if score >= best:
            break
        best, labels = score, found
    return [np.flatnonzero(labels == group) for group in range(labels.max() + 1)]


def _fit(points: Array, means: Array) -> tuple[float, Array]:
    """Expectation and maximisation. Returns the BIC, infinite if a group is too small, and each point's group."""
    shares, variance = np.full(len(means), 1 / len(means)), 1.0
    for _ in range(ROUNDS):
        squares = (points**2).sum(axis=1)[:, None] - 2 * np.einsum("nd,kd->nk", points, means) + (means**2).sum(axis=1)
        logs = np.log(shares) - squares / (2 * variance) - points.shape[1] / 2 * np.log(variance)
        top = logs.max(axis=1, keepdims=True)
        totals = np.exp(logs - top).sum(axis=1, keepdims=True)
        weights = np.exp(logs - top) / totals + 1e-12
        shares, variance = weights.mean(axis=0), max(float((weights * squares).sum()) / points.size, 1e-6)
        means = np.einsum("nk,nd->kd", weights, points) / weights.sum(axis=0)[:, None]
    labels = logs.argmax(axis=1)
    if np.bincount(labels, minlength=len(means)).min() < FEWEST_MEMBERS:
        return np.inf, labels
    return float(-2 * (top + np.log(totals)).sum() + (means.size + len(means)) * np.log(len(points))), labels
