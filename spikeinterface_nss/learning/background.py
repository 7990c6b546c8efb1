"""The background competes for each spike. A unit is born, and lives, while it explains its spikes better.

A unit's score is the log-probability of the spikes with it, less that without it. Without it, a spike is a rival's, or
the background's: the hash of distant neurons, whose matches grow rarer with their size; and the strays of its
neighbours, whose overlaps are now and then peeled badly.
"""

import math

import numpy as np
from scipy.special import ndtr

from .._kernels import Array, kernel

#: Distant neurons give any template matches at this rate.
HASH_HZ = 60.0
#: Those that are larger by this many noise levels are rarer by a factor of e.
HASH_SCALE = 0.75
#: The standard deviation of a match's size, in noise levels. Distant neurons make it wider than 1.
NOISE_SPREAD = 1.3
#: A spike is badly peeled about as often as another falls within this of it.
STRAY_S = 2e-4
#: The share of a unit's strays that look like any one other template.
LIKE_STRAYS = 0.3
#: What a spike gains is bounded, because overlaps and artefacts are commoner than the hash's tail says.
MOST_GAIN = 8.0
#: A unit that only shares its rivals' spikes gains about this from each, so each costs this.
SPIKE_COST = 1.35
#: A unit that has no id pays this for each second, so one that was a coincidence is gone within a minute.
TRIAL_COST = 0.35
#: A score is kept under this, so that it describes the present.
MOST_SCORE = 20.0


@kernel
def log_odds(size: float, template_size: float, rate_hz: float, stray_hz: float) -> float:
    """Of a unit against the background, for a match of this ``size``. Both sizes are in noise levels."""
    spread = math.hypot(NOISE_SPREAD, template_size / 10)
    deviation = min(size - template_size, 0.0) / spread  # a larger spike is no likelier to be hash
    own = math.log(rate_hz / (math.sqrt(2 * math.pi) * spread) + 1e-12) - deviation**2 / 2
    hash_odds = math.exp(min(math.log(HASH_HZ / HASH_SCALE) - size / HASH_SCALE - own, 30.0))
    return -math.log(hash_odds + stray_hz / (rate_hz + 1e-9) + 1e-12)


def score_at_birth(energy: float, count: int, rate_hz: float, stray_hz: float = 0.0) -> float:
    """Of ``count`` events whose mean has this ``energy`` beyond its noise."""
    size = math.sqrt(max(energy, 0.0))
    gain = min(np.logaddexp(0.0, log_odds(size, size, rate_hz, stray_hz)), MOST_GAIN)
    return min(count * (float(gain) - SPIKE_COST), MOST_SCORE)


@kernel
def add_to_scores(rows: Array, rivals: Array, chances: Array, sizes: Array) -> None:
    """For spikes that have these ``chances`` to be each of their ``rivals``', and these ``sizes`` in noise levels."""
    for spike in range(len(sizes)):
        best = 0
        for rank in range(chances.shape[1]):
            best = rank if chances[spike, rank] > chances[spike, best] else best
        winner = rows[rivals[spike, best]]
        odds = log_odds(
            sizes[spike], math.sqrt(max(winner.energy - winner.error, 1.0)), winner.usual_rate, winner.stray_hz
        )
        is_a_neurons = 1 / (1 + math.exp(-odds))
        for rank in range(chances.shape[1]):
            if rivals[spike, rank] >= 0:
                chance = chances[spike, rank] * is_a_neurons
                rows[rivals[spike, rank]].score += min(-math.log(1 - chance + 1e-12), MOST_GAIN) - SPIKE_COST * chance


def charge(rows: Array, slots: Array, seconds: float) -> None:
    """After these units have had their chance to fire for so long."""
    is_on_trial = np.maximum(rows["unit_id"][slots], rows["owner_id"][slots]) < 0
    rows["score"][slots] = np.minimum(rows["score"][slots], MOST_SCORE) - TRIAL_COST * seconds * is_on_trial


def least_sizes(units: Array) -> Array:
    """For each of some rows: the size, as a share of its template's, at which a match is as likely to be hash."""
    sizes = np.sqrt(np.maximum(units["energy"] - units["error"], 1.0))
    variances = NOISE_SPREAD**2 + sizes**2 / units["amplitude_precision"]
    peak_hz = np.maximum(units["usual_rate"], 1e-3) / np.sqrt(2 * np.pi * variances)
    odds = (np.log(peak_hz * HASH_SCALE / HASH_HZ) + sizes / HASH_SCALE).clip(0)  # at its own size
    shortfalls = np.sqrt((variances / HASH_SCALE) ** 2 + 2 * variances * odds) - variances / HASH_SCALE
    return (1 - shortfalls / sizes).clip(0)


def errors_by_noise(units: Array) -> tuple[Array, Array]:
    """For each of some rows: the share of its matches that are hash, and that of its spikes that it misses."""
    sizes = np.sqrt(np.maximum(units["energy"] - units["error"], 1.0))
    thresholds = np.maximum(np.sqrt(2 * units["cost"]), sizes / 2)
    hash_hz = HASH_HZ * np.exp(-thresholds / HASH_SCALE)
    false = np.minimum(hash_hz / np.maximum(units["usual_rate"], 1e-3), 1.0)
    return false, ndtr((thresholds - sizes) / np.hypot(NOISE_SPREAD, sizes / 10))
