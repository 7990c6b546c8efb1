"""Tells a spike's field at some places from its values at the contacts."""

import numpy as np
from scipy.spatial.distance import cdist

from ..._kernels import Array
from .shifting import FIELD_SCALE_UM, NUGGET


def covariances(first: Array, second: Array) -> Array:
    """Between two sets of places (places, 3), by the Matérn 3/2 kernel."""
    apart = cdist(first, second) / FIELD_SCALE_UM
    return (1 + apart) * np.exp(-apart)


def coefficients(contacts: Array, values: Array) -> Array:
    """Times the ``covariances`` with other places, these give the field there. ``values`` is (contacts, any)."""
    return np.linalg.solve(covariances(contacts, contacts) + NUGGET * np.eye(len(contacts)), values)
