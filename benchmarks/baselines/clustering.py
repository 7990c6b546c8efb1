"""Two plain ways to cluster snippets (spikes, samples, channels). Neither uses the spikes' times."""

from itertools import combinations

import numpy as np

MIXTURE_COMPONENTS = 24
ISOSPLIT_COMPONENTS = 10
#: Clusters that the mixture starts from, at most.
START_CLUSTERS = 24
#: Standard deviations under which two of its clusters are merged.
NEAREST = 3.2
#: Each covariance is drawn towards that of all clusters, as if by this many spikes.
POOLED_SPIKES = 300
FREEDOM = 10
SIZE_SPREAD = 0.12
FEWEST_SPIKES = 12


def isosplit(waveforms: np.ndarray) -> np.ndarray:
    """ISO-SPLIT, the clustering of MountainSort, on principal components."""
    from isosplit6 import isosplit6

    points = _aligned(waveforms)
    return isosplit6(_components(points - points.mean(axis=0), ISOSPLIT_COMPONENTS)) - 1


def mixture(waveforms: np.ndarray) -> np.ndarray:
    """A mixture of Student's t, which starts from too many clusters and merges the nearest."""
    from sklearn.cluster import KMeans

    points = _components(_aligned(waveforms), MIXTURE_COMPONENTS)
    points /= points.std(axis=0).max()
    count = min(START_CLUSTERS, len(points) // 40)
    starts = KMeans(count, n_init=1, random_state=0).fit_predict(points / points.std(axis=0) ** 0.7)
    chances = _fit(points, np.eye(count, dtype="f4")[starts], 8, pooled=1e6)[0]
    chances, means, covariances = _fit(points, chances, 12)
    while len(means) > 1:
        distances = {
            (i, j): _distance(means[i] - means[j], (covariances[i] + covariances[j]) / 2)
            for i, j in combinations(range(len(means)), 2)
        }
        kept, gone = min(distances, key=distances.get)
        if distances[kept, gone] > NEAREST:
            break
        chances[:, kept] += chances[:, gone]
        chances, means, covariances = _fit(points, np.delete(chances, gone, axis=1), 2)
    return _fit(points, chances, 5)[0].argmax(axis=1)


def _distance(gap: np.ndarray, covariance: np.ndarray) -> float:
    return float(np.sqrt(gap @ np.linalg.solve(covariance, gap)))


def _components(points: np.ndarray, count: int) -> np.ndarray:
    return points @ np.linalg.eigh(points.T @ points)[1][:, : -count - 1 : -1]


def _aligned(waveforms: np.ndarray) -> np.ndarray:
    """(spikes, values): on the peak of the file's own sign, near where most peaks are, to a fraction of a sample."""
    values = waveforms[:, :, waveforms.any(axis=(0, 1))].astype("f4")
    count, length, _ = values.shape
    rows = np.arange(count)
    mean = values.mean(axis=(0, 2))
    heights = np.square((np.sign(mean[np.abs(mean).argmax()]) * values).clip(0)).sum(axis=2)

    usual = int(np.median(heights.argmax(axis=1)))
    reach = max(2, length // 12)
    peaks = usual - reach + heights[:, usual - reach : usual + reach + 1].argmax(axis=1)
    before, at, after = (heights[rows, peaks + step] for step in (-1, 0, 1))
    peaks = peaks + np.clip((before - after) / (2 * (before - 2 * at + after) - 1e-6), -0.5, 0.5)

    columns = peaks[:, None] + np.arange(reach // 2 - usual, length - usual - reach)
    whole, part = np.divmod(columns.clip(0, length - 1.001), 1)
    earlier, later = (values[rows[:, None], whole.astype(int) + step] for step in (0, 1))
    return (earlier * (1 - part[..., None]) + later * part[..., None]).reshape(count, -1)


def _fit(points: np.ndarray, chances: np.ndarray, rounds: int, pooled: float = POOLED_SPIKES) -> tuple[np.ndarray, ...]:
    """Expectation and maximisation. Returns each spike's chances, the means and the covariances."""
    trust = np.ones_like(chances)
    freedom = FREEDOM + points.shape[1]
    for _ in range(rounds):
        kept = chances.sum(axis=0) > FEWEST_SPIKES
        chances, trust = chances[:, kept], trust[:, kept]
        counts = chances.sum(axis=0)
        weights = chances * trust
        means = weights.T @ points / weights.sum(axis=0)[:, None]
        scatters = np.stack([((points - mean) * w[:, None]).T @ (points - mean) for mean, w in zip(means, weights.T)])
        expected = scatters.sum(axis=0) / len(points) + SIZE_SPREAD**2 * means[:, :, None] * means[:, None]
        covariances = (scatters + pooled * expected) / (counts + pooled)[:, None, None]

        logs = np.empty_like(chances)
        for k, root in enumerate(np.linalg.cholesky(covariances)):
            squares = np.square((points - means[k]) @ np.linalg.inv(root).T).sum(axis=1)
            logs[:, k] = np.log(counts[k]) - np.log(np.diag(root)).sum() - freedom / 2 * np.log1p(squares / FREEDOM)
            trust[:, k] = freedom / (FREEDOM + squares)
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
    return chances, means, covariances
