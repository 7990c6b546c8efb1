"""The noise's covariance among a channel's features.

Whitening should make that the identity. But with its six lags, it leaves some time courses 50% too strong.
"""

import numpy as np

from ..._kernels import Array, gram
from ...frontend.conditioner import TICK
from ...matching.scanner import CLEAN, KEPT, Evidence
from ...matching.shapes import LENGTH
from .features import features_of

#: Each block gives this many windows of its residual.
WINDOWS_PER_BLOCK = 2048
#: The weight of a block's covariance, beside that of the earlier blocks.
BLOCK_WEIGHT = 0.3
#: A window with this many times the median energy holds a spike, and is left out.
LOUD_FACTOR = 2.5
#: Time courses that the filters have removed are not raised again beyond this variance.
MIN_VARIANCE = 0.3


def updated_feature_noise(covariance: Array, evidence: Evidence) -> Array:
    """The ``covariance`` (LANES, LANES), brought up to date by a block's residual."""
    ticks_per_window = LENGTH // TICK
    num_windows = len(evidence.ticks) // ticks_per_window
    delay = KEPT // LENGTH  # windows by which the residual lags the ticks
    is_clean = (evidence.ticks[: num_windows * ticks_per_window] == CLEAN).reshape(-1, ticks_per_window).all(axis=1)
    clean = np.flatnonzero(is_clean)
    clean = clean[clean < num_windows - delay]
    good_channels = np.flatnonzero(evidence.bank.noise.whitener.scales)
    if len(clean) * len(good_channels) < WINDOWS_PER_BLOCK / 4:
        return covariance

    windows = evidence.residual[:, : num_windows * LENGTH].reshape(len(evidence.residual), -1, LENGTH)
    picks = np.arange(WINDOWS_PER_BLOCK)
    channels = good_channels[picks % len(good_channels)]
    features = features_of(windows[channels, clean[picks * len(clean) // WINDOWS_PER_BLOCK] + delay])

    energies = np.einsum("sf,sf->s", features, features)
    is_quiet = energies < LOUD_FACTOR * np.median(energies)
    features *= is_quiet[:, None]
    found = gram(np.ascontiguousarray(features.T)) / max(is_quiet.sum(), 1)
    return covariance + BLOCK_WEIGHT * (found - covariance)


def whitening_of(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return axes / np.sqrt(np.maximum(variances, MIN_VARIANCE)) @ axes.T
