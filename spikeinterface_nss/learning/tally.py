"""Counts how often each unit's spikes are expected to be confused, for its verdict."""

import numpy as np

from .._kernels import Array
from ..curation.verdict import CONFUSION
from .background import errors_by_noise

COLLISIONS = 0.005  # share of spikes that overlaps take from any unit, and give to it


def tally_confusion(rows: Array, names: Array, rivals: Array, chances: Array) -> None:
    """Add some spikes' confusion to the tallies in ``rows``, given their ``chances`` to be each of their ``rivals``'.

    Each counts for the likeliest. Where no rival explains a spike, what it is confused with is the noise.
    """
    best = np.take_along_axis(rivals, chances.argmax(axis=1)[:, None], 1)
    awake = ~rows["asleep"]  # a sleeping unit's few matches would speak for all the time that it was awake
    wrong = chances * (names[rivals] != names[best]) * (rivals >= 0) * awake[rivals] * awake[best]
    counts, tally = np.bincount(best[:, 0], minlength=len(rows)) * awake, rows["tally"]
    tally["assessed"] += counts
    tally["intruders"] += np.bincount(best[:, 0], wrong.sum(axis=1), len(rows)) + COLLISIONS * counts
    tally["lost_to_rivals"] += np.bincount(rivals.clip(0).ravel(), wrong.ravel(), len(rows)) + COLLISIONS * counts
    tally_noise(rows, seen := np.flatnonzero(counts), counts[seen])


def tally_noise(rows: Array, seen: Array, counts: Array) -> None:
    """Add what so many spikes of the units in the rows ``seen`` gain from hash, and lose to their thresholds."""
    false, missed = errors_by_noise(rows[["energy", "error", "cost", "usual_rate"]][seen])
    rows["tally"]["intruders"][seen] += counts * false
    rows["tally"]["lost_to_noise"][seen] += counts * missed


def forget_confusion(tally: Array) -> None:
    for name in CONFUSION:
        tally[name] = 0
