"""Which of a rig's channels a model is of, where its recording held only some of them."""

import numpy as np
from scipy.spatial import KDTree

from .._kernels import Array
from ..engine.model import Model

#: Two contacts are the same if they lie within this.
SAME_UM = 1.0
#: A file and the command server count positions from different corners of a shank. Those lie within this across it.
ORIGINS_UM = 70.0


def channels_of(model: Model, locations: Array | None, saved: list[int] | None) -> list[int] | None:
    """The rig's index of each of the model's channels; or None, if that cannot be told.

    ``locations`` are of all the rig's contacts. ``saved`` are the channels that it now writes to its files.
    """
    own = np.zeros((model.num_channels, 3))
    for group in model.groups:
        own[group.channels] = group.locations
    has_saved_count = saved is not None and len(saved) == model.num_channels
    if locations is None or not np.ptp(locations, axis=0).any():
        return saved if has_saved_count else None

    # Try each contact as the model's first. A subset keeps the order of the channels.
    locations = np.pad(locations, ((0, 0), (0, 3 - locations.shape[1])))
    tree = KDTree(locations)
    fitting = []
    for offset in locations - own[0]:
        if abs(offset[0]) < ORIGINS_UM and tree.query(own[-1] + offset)[0] < SAME_UM:
            distances, channels = tree.query(own + offset)
            if distances.max() < SAME_UM and (np.diff(channels) > 0).all():
                fitting.append((abs(offset[1]), channels.tolist()))
    in_place = [channels for along_um, channels in fitting if along_um < SAME_UM]
    choices = in_place or [channels for _, channels in fitting]
    if saved in choices:
        return saved
    return choices[0] if len(choices) == 1 else None
