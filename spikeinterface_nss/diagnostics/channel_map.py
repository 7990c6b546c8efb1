"""Checks the channel map: a contact shares its noise and spikes with its neighbours, and not with far contacts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..frontend.excerpts import Reader, in_noise_levels, spread
from ..frontend.layout import BUNDLE_CHANNELS, NAMED_CHANNELS, Group
from ..presets.labeller import plain_design

#: The map of more channels is not checked, because the cost grows with the cube of their number.
MAX_CHANNELS = 1024
#: It is checked on this many stretches.
NUM_STRETCHES = 4
#: The length of each.
STRETCH_S = 0.5
#: Fewer working samples outside gaps show nothing.
MIN_SAMPLES = 6000
#: Contacts within this distance are neighbours.
NEAR_UM = 60.0
#: So are those within this many times the probe's pitch.
NEAR_PITCHES = 2.5
#: A channel is out of place if two far ones each have this partial correlation with it. One alone may be crosstalk.
MIN_CORRELATION = 0.07
#: That must also be this many times any neighbour's.
MIN_FACTOR = 2.0
#: This share of the variance is added to each channel's, so that the inverse is stable.
RIDGE = 0.02
#: Samples are clipped here, so that a few artefacts decide nothing.
MAX_NOISE_LEVELS = 12.0


def doubt_map(model: Model, read: Reader, num_samples: list[int], names: Sequence[Any]) -> list[str]:
    """A warning that names the channels which seem to be somewhere else."""
    count = model.num_channels
    rate = model.sampling_frequency
    if count > MAX_CHANNELS:
        return []
    near = _neighbours(model.groups, count)
    if near.all():
        return []
    design = plain_design(model.settings, rate, count)
    products = np.zeros((count, count))
    seen = 0
    for stretch in spread(num_samples, NUM_STRETCHES, round(STRETCH_S * rate)):
        signal = in_noise_levels(read(*stretch), design).clip(-MAX_NOISE_LEVELS, MAX_NOISE_LEVELS)
        products = products + signal @ signal.T
        seen = seen + int(signal.any(axis=0).sum())
    if seen < MIN_SAMPLES:
        return []
    sizes = np.sqrt(products.diagonal()) + 1e-9
    precision = np.linalg.inv(products / np.outer(sizes, sizes) + RIDGE * np.eye(count))
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    far = np.sort(partial * ~near, axis=1)[:, -2]
    nearest = (partial * near).max(axis=1)
    has_neighbours = (near & (products.diagonal() > 0)).sum(axis=1) > 2
    suspects = np.flatnonzero(has_neighbours & (far > np.maximum(MIN_CORRELATION, MIN_FACTOR * nearest)))
    if len(suspects) < 2:
        return []
    listed = ", ".join(str(names[channel]) for channel in suspects[:NAMED_CHANNELS])
    return [
        f"The channel map looks wrong: {len(suspects)} channels ({listed}{', ...' * (len(suspects) > NAMED_CHANNELS)}) "
        "share their noise and spikes with far channels, and not with their neighbours. A neuron may then become "
        "several units. Check the probe's wiring, the groups and the order of the channels."
    ]


def _neighbours(groups: list[Group], count: int) -> Array:
    near = np.zeros((count, count), np.bool_)
    for group in groups:
        distances = np.linalg.norm(group.locations[:, None] - group.locations, axis=2)
        reach = np.inf
        if len(distances) > BUNDLE_CHANNELS and not group.joined:
            reach = max(NEAR_UM, NEAR_PITCHES * float(np.median(np.sort(distances, axis=1)[:, 1])))
        near[np.ix_(group.channels, group.channels)] = distances <= reach
    return near
