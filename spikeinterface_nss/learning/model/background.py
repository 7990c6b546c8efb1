"""The background competes for each spike. A unit is born, and lives, while it explains its spikes better.

A unit's score is the log-probability of the spikes with it, less that without it. Without it, a spike is a rival's, or
the background's. The background is the hash of distant neurons, whose matches grow rarer with their size; and strays,
which are a neighbour's overlapping spikes that were peeled badly.

A size here is the length of a whitened waveform, in noise levels.
"""

import math

import numpy as np
from scipy.special import ndtr

from ..._kernels import Array, kernel

#: Distant neurons give any template matches at this rate.
HASH_HZ = 60.0
#: Their matches that are larger by this many noise levels are rarer by a factor of e.
HASH_SCALE = 0.75
#: The standard deviation of a match's size, in noise levels. Distant neurons make it wider than 1.
NOISE_SPREAD = 1.3
#: A spike is badly peeled about as often as another falls within this of it.
STRAY_S = 2e-4
#: The share of a unit's strays that look like any one other template.
LIKE_STRAY_SHARE = 0.3
#: What a spike gains is bounded, because overlaps and artefacts are commoner than the hash's tail says.
MAX_GAIN = 8.0
#: A unit that only shares its rivals' spikes gains about this from each, so each costs this.
SPIKE_COST = 1.35
#: A unit that has no id pays this, so one that was a coincidence is gone within a minute.
TRIAL_COST_PER_S = 0.35
#: A score is kept under this, so that it describes the present.
MAX_SCORE = 20.0


@kernel
def log_odds(size: float, template_size: float, rate_hz: float, stray_hz: float) -> float:
    """The log odds that a match of this ``size`` is a unit's spike, and not the background's."""
    spread = math.hypot(NOISE_SPREAD, template_size / 10)
    deviation = min(size - template_size, 0.0) / spread  # a larger spike is no likelier to be hash
    log_own_hz = math.log(rate_hz / (math.sqrt(2 * math.pi) * spread) + 1e-12) - deviation**2 / 2
    log_hash_hz = math.log(HASH_HZ / HASH_SCALE) - size / HASH_SCALE
    hash_odds = math.exp(min(log_hash_hz - log_own_hz, 30.0))
    return -math.log(hash_odds + stray_hz / (rate_hz + 1e-9) + 1e-12)


def score_at_birth(signal_energy: float, num_events: int, rate_hz: float, stray_hz: float = 0.0) -> float:
    """The score of a unit made of some events, whose mean has this energy beyond its noise."""
    size = math.sqrt(max(signal_energy, 0.0))
    gain = min(np.logaddexp(0.0, log_odds(size, size, rate_hz, stray_hz)), MAX_GAIN)
    return min(num_events * (float(gain) - SPIKE_COST), MAX_SCORE)


@kernel
def add_to_scores(rows: Array, rival_slots: Array, chances: Array, sizes: Array) -> None:
    """Credit the units in ``rows`` for some spikes, given the ``chances`` (spikes, rivals) that each is a rival's."""
    for spike in range(len(sizes)):
        best = 0
        for rank in range(chances.shape[1]):
            if chances[spike, rank] > chances[spike, best]:
                best = rank
        winner = rows[rival_slots[spike, best]]
        template_size = math.sqrt(max(winner.energy - winner.noise_energy, 1.0))
        odds = log_odds(sizes[spike], template_size, winner.usual_rate_hz, winner.stray_hz)
        neuron_chance = 1 / (1 + math.exp(-odds))
        for rank in range(chances.shape[1]):
            if rival_slots[spike, rank] >= 0:
                chance = chances[spike, rank] * neuron_chance
                gain = min(-math.log(1 - chance + 1e-12), MAX_GAIN)
                rows[rival_slots[spike, rank]].score += gain - SPIKE_COST * chance


def charge_for_time(rows: Array, slots: Array, duration_s: float) -> None:
    """Lower the scores of the units in ``slots``, which have had their chance to fire for so long."""
    is_on_trial = np.maximum(rows["unit_id"][slots], rows["owner_id"][slots]) < 0
    costs = np.where(is_on_trial, TRIAL_COST_PER_S * duration_s, 0.0)
    rows["score"][slots] = np.minimum(rows["score"][slots], MAX_SCORE) - costs


def least_sizes(rows: Array) -> Array:
    """For each unit: the size, as a share of its template's, at which a match is as likely to be hash."""
    sizes = _template_sizes(rows)
    variances = NOISE_SPREAD**2 + sizes**2 / rows["amplitude_precision"]
    peak_hz = np.maximum(rows["usual_rate_hz"], 1e-3) / np.sqrt(2 * np.pi * variances)
    odds_at_own_size = (np.log(peak_hz * HASH_SCALE / HASH_HZ) + sizes / HASH_SCALE).clip(0)
    shortfalls = np.sqrt((variances / HASH_SCALE) ** 2 + 2 * variances * odds_at_own_size) - variances / HASH_SCALE
    return (1 - shortfalls / sizes).clip(0)


def errors_by_noise(rows: Array) -> tuple[Array, Array]:
    """For each unit: the share of its matches that are hash, and the share of its spikes that it misses."""
    sizes = _template_sizes(rows)
    thresholds = np.maximum(np.sqrt(2 * rows["cost"]), sizes / 2)
    hash_hz = HASH_HZ * np.exp(-thresholds / HASH_SCALE)
    false_shares = np.minimum(hash_hz / np.maximum(rows["usual_rate_hz"], 1e-3), 1.0)
    missed_shares = ndtr((thresholds - sizes) / np.hypot(NOISE_SPREAD, sizes / 10))
    return false_shares, missed_shares


def _template_sizes(rows: Array) -> Array:
    return np.sqrt(np.maximum(rows["energy"] - rows["noise_energy"], 1.0))
