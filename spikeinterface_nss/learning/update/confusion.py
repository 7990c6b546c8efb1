"""Counts how often each unit's spikes are expected to be confused, for its verdict."""

import numpy as np

from ..._kernels import Array
from ...curation.verdict import CONFUSION
from ..model.background import errors_by_noise

#: Overlapping spikes take this share of any unit's spikes from it, and give it as many false ones.
COLLISION_SHARE = 0.005


def tally_confusion(rows: Array, ids: Array, rival_slots: Array, chances: Array) -> None:
    """Add to the tallies in ``rows``, given the ``chances`` (spikes, rivals) that each spike is each rival's.

    A spike counts for its likeliest unit. Two slots that have the same value in ``ids`` are not confused.
    """
    best = np.take_along_axis(rival_slots, chances.argmax(axis=1)[:, None], 1)
    awake = ~rows["asleep"]  # a sleeping unit's few matches would speak for all the time that it was awake
    wrong = chances * (ids[rival_slots] != ids[best]) * (rival_slots >= 0) * awake[rival_slots] * awake[best]
    counts = np.bincount(best[:, 0], minlength=len(rows)) * awake
    collisions = COLLISION_SHARE * counts

    tally = rows["tally"]
    tally["assessed"] += counts
    tally["intruders"] += np.bincount(best[:, 0], wrong.sum(axis=1), len(rows)) + collisions
    tally["lost_to_rivals"] += np.bincount(rival_slots.clip(0).ravel(), wrong.ravel(), len(rows)) + collisions
    slots = np.flatnonzero(counts)
    tally_noise(rows, slots, counts[slots])


def tally_noise(rows: Array, slots: Array, counts: Array) -> None:
    """Add what so many spikes of the units in ``slots`` gain from hash, and lose to their thresholds."""
    false_shares, missed_shares = errors_by_noise(rows[["energy", "noise_energy", "cost", "usual_rate_hz"]][slots])
    rows["tally"]["intruders"][slots] += counts * false_shares
    rows["tally"]["lost_to_noise"][slots] += counts * missed_shares


def forget_confusion(tally: Array) -> None:
    for name in CONFUSION:
        tally[name] = 0
