"""First units for snippets, which hold no quiet signal. Their noise is what they vary by within their clusters.

So the clusters and the noise are fitted together. A snippet of cluster k is

    x = a μₖ + ε

as in ``mixture``, where the amplitude ``a`` has the cluster's own spread, and the noise ε is Student's t. Here its
covariance is unknown, and all clusters share it. The fit starts from too many clusters, and merges the nearest.
"""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..learning.model.mixture import DEGREES_OF_FREEDOM

#: Principal components in which the snippets are compared. More hold only noise, along which clusters would split.
COMPONENTS = 16
#: Clusters to start from, for each channel.
CLUSTERS_EACH_CHANNEL = 2
#: The limits of their number.
CLUSTER_LIMITS = (24, 64)
#: Snippets for each of them, if there are too few for so many.
START_SNIPPETS = 40
#: A cluster with fewer snippets is given up.
MIN_CLUSTER_SNIPPETS = 10
#: Standard deviations between two clusters. A threshold cuts off small spikes, so nearer ones are often one neuron's.
MIN_DISTANCE = 3.4
#: Samples by which one neuron's snippets may be out of step, as a standard deviation.
JITTER_SAMPLES = 0.3
#: A cluster's amplitudes are expected to have this variance.
USUAL_SIZE_VARIANCE = 0.01
#: That expectation counts as this many snippets.
PRIOR_SNIPPETS = 30
#: Rounds of expectation and maximisation after each split or merge.
ROUNDS = 2
#: And before and after all the merges.
SETTLING_ROUNDS = 12
#: Rounds that part the noise from the amplitudes, in each of those.
NOISE_ROUNDS = 3
#: To find a cluster to split, each component is divided by its spread to this power, so that small ones count too.
EVENING_POWER = 0.7


class Mixture(NamedTuple):
    chances: Array  # (snippets, clusters)
    t_weights: Array  # (snippets, clusters): the weight that Student's t gives a snippet
    means: Array  # (clusters, components), whitened
    spreads: Array  # (clusters,): the variance along each mean, beyond the noise's
    whitening: Array  # (components, components)


def clusters_of(snippets: Array) -> Array:
    """The cluster of each of ``snippets`` (snippets, samples, channels), from 0."""
    values = snippets.reshape(len(snippets), -1).astype(np.float64)
    axes = _principal_axes(values)
    points = np.einsum("sv,vc->sc", values, axes)
    ones = np.ones((len(points), 1))
    if len(points) < 2 * MIN_CLUSTER_SNIPPETS + points.shape[1] or snippets.shape[1] < 2 or not points.size:
        return np.zeros(len(points), np.int64)
    slopes = np.einsum("sv,vc->sc", np.gradient(snippets, axis=1).reshape(values.shape), axes)
    mixture = _fit(points, ones, ones, 1, sized=False)
    most = int(np.clip(CLUSTERS_EACH_CHANNEL * snippets.shape[2], *CLUSTER_LIMITS))
    for _ in range(min(most, max(len(points) // START_SNIPPETS, 4)) - 1):
        mixture = _fit(points, *_split_widest(points, mixture), ROUNDS, sized=False)
    mixture = _fit(points, mixture.chances, mixture.t_weights, SETTLING_ROUNDS)
    while len(mixture.means) > 1:
        distances = _distances(mixture, slopes)
        kept, gone = np.unravel_index(distances.argmin(), distances.shape)
        if distances[kept, gone] > MIN_DISTANCE:
            break
        mixture.chances[:, kept] += mixture.chances[:, gone]
        mixture.t_weights[:, kept] = np.maximum(mixture.t_weights[:, kept], mixture.t_weights[:, gone])
        mixture = _fit(points, np.delete(mixture.chances, gone, 1), np.delete(mixture.t_weights, gone, 1), ROUNDS)
    chances = _fit(points, mixture.chances, mixture.t_weights, SETTLING_ROUNDS).chances
    return np.unique(chances.argmax(axis=1), return_inverse=True)[1]


def _principal_axes(snippets: Array) -> Array:
    """About 0, and not about the mean, so that a change of size stays a change of length."""
    powers, axes = np.linalg.eigh(_scatter(snippets, np.ones(len(snippets))))
    count = min(COMPONENTS, int(np.count_nonzero(powers > 1e-7 * powers[-1])))
    return axes[:, : -count - 1 : -1] / np.sqrt(powers[-1] / len(snippets) + 1e-30)


def _scatter(rows: Array, weights: Array) -> Array:
    return np.einsum("sc,sd->cd", rows * weights[:, None], rows)


def _split_widest(points: Array, mixture: Mixture) -> tuple[Array, Array]:
    """Chances and t weights, with the cluster that scatters most along one axis cut in two across it."""
    scaled = points / (points.std(axis=0) + 1e-9) ** EVENING_POWER
    labels = mixture.chances.argmax(axis=1)
    widest = -1.0
    for cluster in np.unique(labels):
        own = scaled[labels == cluster]
        centre = own.mean(axis=0)
        scatters, axes = np.linalg.eigh(_scatter(own - centre, np.ones(len(own))))
        if scatters[-1] > widest:
            widest = scatters[-1]
            chosen = cluster
            beyond = (scaled - centre) @ axes[:, -1] > 0
    chances = np.column_stack([mixture.chances, mixture.chances[:, chosen] * beyond])
    chances[:, chosen] *= ~beyond
    return chances, np.column_stack([mixture.t_weights, mixture.t_weights[:, chosen]])


def _fit(points: Array, chances: Array, t_weights: Array, rounds: int, sized: bool = True) -> Mixture:
    """Unless ``sized``, amplitudes do not vary, which keeps rough clusters from swallowing each other."""
    for _ in range(rounds):
        counts = chances.sum(axis=0)
        kept = counts >= min(MIN_CLUSTER_SNIPPETS, counts.max())
        weights = (chances * t_weights)[:, kept]
        counts = counts[kept]
        means = np.einsum("sk,sc->kc", weights, points) / weights.sum(axis=0)[:, None]
        scatter = _scatter(points, weights.sum(axis=1)) - _scatter(means, weights.sum(axis=0))
        noise = scatter / len(points)
        spreads = np.zeros(len(means))
        for _ in range(NOISE_ROUNDS if sized else 0):
            spreads, explained = _sizes(points, weights, counts, means, _whitening(noise))
            noise = (scatter - explained) / len(points)
        whitening = _whitening(noise)
        means = means @ whitening
        chances, t_weights = _expect(np.einsum("sc,cd->sd", points, whitening), means, spreads, counts)
    return Mixture(chances, t_weights, means, spreads, whitening)


def _whitening(covariance: Array) -> Array:
    ridge = 1e-6 * covariance.trace() + 1e-12
    return np.linalg.inv(np.linalg.cholesky(covariance + ridge * np.eye(len(covariance)))).T


def _sizes(points: Array, weights: Array, counts: Array, means: Array, whitening: Array) -> tuple[Array, Array]:
    """Each cluster's variance along its mean, in noise variances; and the scatter that its amplitudes explain."""
    duals = means @ whitening @ whitening.T
    energies = np.einsum("kc,kc->k", duals, means) + 1e-9
    sizes = np.einsum("sc,kc->sk", points, duals / energies[:, None]) - 1
    excess = (np.einsum("sk,sk->k", weights, sizes**2) - counts / energies).clip(0)
    variances = (excess + PRIOR_SNIPPETS * USUAL_SIZE_VARIANCE) / (counts + PRIOR_SNIPPETS)
    spreads = variances * energies
    likeliest = sizes * spreads / (1 + spreads)
    pulls = weights * likeliest
    crossed = np.einsum("sk,sc->kc", pulls, points) - pulls.sum(axis=0)[:, None] * means
    powers = np.einsum("sk,sk->k", pulls, likeliest) + counts * variances / (1 + spreads)
    return spreads, crossed.T @ means + means.T @ crossed - _scatter(means, powers)


def _expect(white: Array, means: Array, spreads: Array, counts: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(means, axis=1) + 1e-9
    along = np.einsum("sc,kc->sk", white, means / lengths[:, None])
    across = np.einsum("sc,sc->s", white, white)[:, None] - along**2
    squares = across + (along - lengths) ** 2 / (1 + spreads)
    freedom = DEGREES_OF_FREEDOM + white.shape[1]
    logs = np.log(counts) - np.log1p(spreads) / 2 - freedom / 2 * np.log1p(squares / DEGREES_OF_FREEDOM)
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    return chances / chances.sum(axis=1, keepdims=True), freedom / (DEGREES_OF_FREEDOM + squares)


def _distances(mixture: Mixture, slopes: Array) -> Array:
    """(clusters, clusters): Mahalanobis's, in the mean of each two covariances; infinite from a cluster to itself.

    A change of timing counts little. It lies along the mean of the snippets' ``slopes`` in time.
    """
    weights = mixture.chances / (mixture.chances.sum(axis=0) + 1e-9)
    jitters = JITTER_SAMPLES * np.einsum("sk,sc->kc", weights, slopes) @ mixture.whitening
    means = mixture.means
    axes = means / (np.linalg.norm(means, axis=1, keepdims=True) + 1e-9)
    covariances = np.eye(means.shape[1]) + mixture.spreads[:, None, None] * axes[:, :, None] * axes[:, None]
    covariances += jitters[:, :, None] * jitters[:, None]
    gaps = means[:, None] - means
    solved = np.linalg.solve((covariances[:, None] + covariances) / 2, gaps[..., None])[..., 0]
    return np.sqrt(np.einsum("ijc,ijc->ij", gaps, solved)) + np.diag(np.full(len(means), np.inf))
