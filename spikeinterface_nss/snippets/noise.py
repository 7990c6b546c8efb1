"""The noise of snippets, which hold no quiet signal."""

import numpy as np

from .._kernels import Array
from ..frontend.noise import MIN_FIT_SAMPLES, Noise, fit_noise
from ..frontend.whitening import LAGS
from .strips import PEAK, SLOT, strip_of

#: Snippets from which the levels are taken, at most.
LEVEL_SNIPPETS = 2000
#: Fewer snippets than this tell neither their noise nor their gain.
MIN_SNIPPETS = 20
#: Samples before the peak, beyond which a snippet is mostly noise.
QUIET_BEFORE = 5
#: Samples after the peak, likewise.
QUIET_AFTER = 12
#: A snippet that differs from its cluster by this many times the usual holds a large second spike.
OVERLAP_FACTOR = 6.0
#: The share of a snippet's difference in size from its cluster that is put down to the neuron, and not to noise.
SIZE_SHARE = 0.5


def noise_of_ends(snippets: Array, span: tuple[int, int], nearest: Array) -> Noise:
    """A rough model, whose levels tell the snippets' gain. They cover the columns ``span``, both included."""
    chosen = snippets[:: max(1, len(snippets) // LEVEL_SNIPPETS)]
    columns = _predictable(span)
    ends = columns[(columns <= PEAK - QUIET_BEFORE) | (columns >= min(PEAK + QUIET_AFTER, span[1]))]
    return _fit(chosen - chosen.mean(axis=0) * (len(chosen) > 1), ends, nearest)


def noise_within(snippets: Array, clusters: Array, span: tuple[int, int], nearest: Array) -> Noise:
    """From what each snippet differs by from the mean of its cluster. The levels stay those of the ends."""
    rough = noise_of_ends(snippets, span, nearest)
    if len(snippets) < MIN_SNIPPETS:
        return rough
    residuals = np.empty_like(snippets)
    for cluster in np.unique(clusters):
        own = snippets[clusters == cluster]
        mean = own.mean(axis=0)
        sizes = np.einsum("stc,tc->s", own, mean) / (np.square(mean).sum() + 1e-30)
        residuals[clusters == cluster] = own - (1 + SIZE_SHARE * (sizes[:, None, None] - 1)) * mean
    heights = np.abs(residuals[:, span[0] : span[1] + 1]).max(axis=(1, 2))
    is_single = (heights > 0) & (heights <= OVERLAP_FACTOR * np.median(heights))
    if not is_single.any():
        return rough
    return _fit(residuals[is_single], _predictable(span), nearest)._replace(levels=rough.levels)


def _predictable(span: tuple[int, int]) -> Array:
    """The columns that have all of the whitener's lags before them; or the last, if none has."""
    first, last = span
    return np.arange(min(first + LAGS - 1, last), last + 1)


def _fit(residuals: Array, own_columns: Array, nearest: Array) -> Noise:
    columns = (np.arange(len(residuals))[:, None] * SLOT + own_columns).ravel()
    columns = np.resize(columns, max(len(columns), MIN_FIT_SAMPLES))
    return fit_noise(strip_of(residuals).body, columns, nearest, avoid_spikes=False)
