"""Makes a network for each neighbourhood from the templates that compete there."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array, empty, lean_kernel
from ..network.classifier import Classifiers
from .shapes import AMPLITUDE_PRECISION, LENGTH, Neighbourhoods, onto

#: On a probe, a neighbourhood's network chooses among its own templates and the nearest, up to this many.
RIVALS = 8
#: This is appended to each input. It makes a cosine rank templates as the amplitude prior does.
CONSTANT = AMPLITUDE_PRECISION**0.5


class BankNetworks(NamedTuple):
    classifiers: Classifiers
    neighbourhoods: Array  # (networks,)
    rivals: Array  # (networks, most): the entry of each layer-2 neuron
    network_of: Array  # (entries,)


def build_networks(
    templates: Array, homes: Array, costs: Array, neighbourhoods: Neighbourhoods, touching: Array
) -> BankNetworks:
    """For ``templates`` (entries, width, LENGTH) that live on the neighbourhoods ``homes``."""
    homes = np.ascontiguousarray(homes)
    used, network_of, own = np.unique(homes, return_inverse=True, return_counts=True)
    centres = neighbourhoods.locations[neighbourhoods.channels[:, 0]]
    owners, others = np.divmod(np.flatnonzero(touching > 0), max(len(homes), 1))
    networks, others = np.divmod(np.unique(network_of[owners] * len(homes) + others), max(len(homes), 1))
    distances = np.linalg.norm(centres[used[networks]] - centres[homes[others]], axis=1) - (
        networks == network_of[others]
    )
    edges = np.searchsorted(networks, np.arange(len(used) + 1))
    sizes = np.minimum(np.diff(edges), np.maximum(own, RIVALS))
    nearest = np.minimum(edges[:-1, None] + np.arange(sizes.max(initial=1)), edges[1:, None] - 1)
    rivals = others[np.lexsort((distances, networks))][nearest]
    width = templates.shape[1]
    shapes = empty(*rivals.shape, width, LENGTH)
    _gather(np.ascontiguousarray(templates), homes, neighbourhoods.channels, used, rivals, shapes)
    odds = costs[rivals] - costs.min(initial=np.inf)
    return BankNetworks(
        Classifiers.of(shapes.reshape(*rivals.shape, width * LENGTH), sizes, odds, CONSTANT), used, rivals, network_of
    )


@lean_kernel
def _gather(templates: Array, homes: Array, channels: Array, used: Array, rivals: Array, shapes: Array) -> None:
    """Fill ``shapes`` with each network's ``rivals``, on the channels of its neighbourhood."""
    count, most = rivals.shape
    for network in range(count):
        for rank in range(most):
            entry = rivals[network, rank]
            onto(templates, entry, channels[homes[entry]], channels[used[network]], shapes, network * most + rank)
