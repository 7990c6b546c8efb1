"""Checks the channel map: a contact shares its noise and spikes with its neighbours, and not with far contacts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..frontend.excerpts import Reader, in_noise_levels, spread
from ..frontend.layout import BUNDLE_CHANNELS, NAMED_CHANNELS, Group
from ..presets.labeller import plain_design

MOST_CHANNELS, STRETCHES, STRETCH_S, FEWEST_SAMPLES = 1024, 4, 0.5, 6000
NEAR_UM, NEAR_PITCHES = 60.0, 2.5
#: A channel is out of place if two far ones each have this partial correlation with it, and this many times that of any
#: neighbour. One alone may be crosstalk.
LEAST, CLEARLY = 0.07, 2.0
RIDGE, LARGEST = 0.02, 12.0  # of the variance; and noise levels, so that a few artefacts decide nothing


def doubt_map(model: Model, read: Reader, num_samples: list[int], names: Sequence[Any]) -> list[str]:
    """A warning that names the channels which seem to be somewhere else."""
    count, rate = model.num_channels, model.sampling_frequency
    if count > MOST_CHANNELS or (near := _neighbours(model.groups, count)).all():
        return []
    design, products, seen = plain_design(model.settings, rate, count), np.zeros((count, count)), 0
    for stretch in spread(num_samples, STRETCHES, round(STRETCH_S * rate)):
        signal = in_noise_levels(read(*stretch), design).clip(-LARGEST, LARGEST)
        products, seen = products + signal @ signal.T, seen + int(signal.any(axis=0).sum())
    if seen < FEWEST_SAMPLES:
        return []
    sizes = np.sqrt(products.diagonal()) + 1e-9
    precision = np.linalg.inv(products / np.outer(sizes, sizes) + RIDGE * np.eye(count))
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    far, nearest = np.sort(partial * ~near, axis=1)[:, -2], (partial * near).max(axis=1)
    has_neighbours = (near & (products.diagonal() > 0)).sum(axis=1) > 2
    suspects = np.flatnonzero(has_neighbours & (far > np.maximum(LEAST, CLEARLY * nearest)))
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
        distances, reach = np.linalg.norm(group.locations[:, None] - group.locations, axis=2), np.inf
        if len(distances) > BUNDLE_CHANNELS and not group.joined:
            reach = max(NEAR_UM, NEAR_PITCHES * float(np.median(np.sort(distances, axis=1)[:, 1])))
        near[np.ix_(group.channels, group.channels)] = distances <= reach
    return near
