"""In a run from a saved model: its units as they were, the units as they have been since, and the links between them.

A row of the profiles is a template, so a neuron with several has several rows under its id.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import LANES, Array
from ..model.memory import deviations_of, on_channels
from ..model.templates import shrink
from ..state import LearnerState
from ..units import Unit
from .assignment import chances_of
from .pairs import Comparison
from .profiles import GroupProfiles, Sample, sample_of

#: Fewer spikes show no waveform.
MIN_SPIKES = 5
#: A less likely link is not listed.
NEGLIGIBLE_CHANCE = 1e-3


class SavedLink(NamedTuple):
    saved_id: int
    probability: float


def saved_profiles(state: LearnerState) -> GroupProfiles | None:
    """Before the run's first sample."""
    units = [unit for unit in state.units if unit.has_had_id]
    if not units:
        return None
    samples = [sample_of(state.transform, unit, unit.reported_id, unit.spike_times) for unit in units]
    return GroupProfiles.of(state.transform, samples)


def present_profiles(state: LearnerState, units: list[Unit]) -> GroupProfiles | None:
    """Of those of the ``units`` that have fired in this run."""
    samples = [sample for unit in units if (sample := _present_sample(state, unit))]
    return GroupProfiles.of(state.transform, samples) if samples else None


def _present_sample(state: LearnerState, unit: Unit) -> Sample | None:
    """A template that began as the model's would be like it for that reason alone. So this run's spikes are used."""
    times_s = unit.spike_times[unit.spike_times > state.began_s]
    are_new = are_of_this_run(state, unit)
    if are_new.all():
        return sample_of(state.transform, unit, unit.reported_id, times_s)
    matches = state.probation.get(unit.key)
    if are_new.sum() >= MIN_SPIKES:
        mean = mean_of_this_run(state, unit)
        noise_share = len(unit.components) * LANES / are_new.sum() / unit.energy
    elif matches is not None and matches.count >= MIN_SPIKES:
        mean = matches.values.mean(axis=0)
        energy, noise_energy = shrink(mean, state.transform.noise.power / matches.count, unit.duration, mean)
        noise_share = noise_energy / energy
    else:
        return None
    return sample_of(state.transform, unit, unit.reported_id, times_s, mean)._replace(noise_share=noise_share)


def are_of_this_run(state: LearnerState, unit: Unit) -> Array:
    """For each of the unit's stored spikes."""
    return unit.stored["time_s"] > state.began_s


def mean_of_this_run(state: LearnerState, unit: Unit) -> Array:
    deviation = deviations_of(unit)[are_of_this_run(state, unit)].mean(axis=0)
    return unit.template + on_channels(unit.components, deviation)


def links_of(
    saved: GroupProfiles, present: GroupProfiles, comparison: Comparison, key: str
) -> dict[int, list[SavedLink]]:
    """By present id: its links to the saved ids that it may have, and to its own. The likeliest comes first."""
    chances = comparison.same_implant * chances_of(np.exp(comparison.groups[key].log_odds.astype(np.float64)))
    saved_ids = np.unique(saved.unit_ids)
    by_id = (saved_ids[:, None] == saved.unit_ids) @ chances
    links = {}
    for unit_id in np.unique(present.unit_ids).tolist():
        own = by_id[:, present.unit_ids == unit_id].max(axis=1)
        order = np.argsort(-own, kind="stable")
        rows = order[((own > NEGLIGIBLE_CHANCE) | (saved_ids == unit_id))[order] | (order == order[0])]
        links[unit_id] = [SavedLink(*pair) for pair in zip(saved_ids[rows].tolist(), own[rows].tolist())]
    return links


def likely_links(links: dict[int, list[SavedLink]]) -> dict[int, SavedLink]:
    """Those that are more likely than not. No saved id is given twice."""
    likely: dict[int, SavedLink] = {}
    for unit_id, (best, *_) in sorted(links.items(), key=lambda item: -item[1][0].probability):
        if best.probability > 0.5 and all(best.saved_id != other.saved_id for other in likely.values()):
            likely[unit_id] = best
    return likely
