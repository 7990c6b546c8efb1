"""A few spatial components that cover a unit's footprint, so that its features need not hold every channel."""

import numpy as np

from ..._kernels import Array
from ..motion.kriging import covariances

#: A unit's features have this many components. A neighbourhood of this many channels or fewer keeps its channels.
NUM_COMPONENTS = 8
#: The weight of the channels around the peak, beside the template's own. A hidden neighbour may show only there.
SURROUND_WEIGHT = 0.1
#: The share of each channel's variance that is its own, however close its neighbours lie.
OWN_VARIANCE = 0.05


def change_covariance(template: Array, locations: Array) -> Array:
    """(width, width): how a spike is likely to differ from ``template``, whose rows lie at ``locations``.

    A neuron that moves, or another one nearby, looks like the template times a gain that is smooth in space.
    """
    spatial = np.einsum("ct,dt->cd", template, template, dtype=np.float64)
    smoothness = covariances(locations, locations)
    surround = smoothness[spatial.diagonal().argmax()]
    spatial /= spatial.trace() + 1e-9
    spatial += SURROUND_WEIGHT * np.outer(surround, surround) / (surround @ surround)
    return spatial * (smoothness + OWN_VARIANCE * np.eye(len(template)))


def components_of(covariance: Array) -> Array:
    """(NUM_COMPONENTS, width): the orthonormal rows that hold most of a ``change_covariance``, the largest first."""
    rows = np.linalg.eigh(covariance)[1][:, : -NUM_COMPONENTS - 1 : -1].T
    largest = rows[np.arange(NUM_COMPONENTS), np.abs(rows).argmax(axis=1)]
    return np.ascontiguousarray(rows * np.sign(largest)[:, None], np.float32)


def variance_held(components: Array, covariance: Array) -> float:
    return float(np.einsum("kc,cd,kd->", components, covariance, components))
