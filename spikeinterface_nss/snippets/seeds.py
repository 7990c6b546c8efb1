"""Turns clusters of snippets into the learner's units."""

from itertools import combinations

import numpy as np

from .._kernels import Array
from ..learning.bank import update_priors
from ..learning.review.births import create_unit
from ..learning.review.ids import give_id, remove_unit
from ..learning.review.merge import compare_units
from ..learning.review.split import learn_variation
from ..learning.state import LearnerState
from ..learning.units import Unit
from ..learning.waveforms import Waveforms
from ..matching.shapes import Neighbourhoods, best_lags
from .strips import whitened

#: A cluster is compared with another on this many snippets, from the whole recording.
COMPARED_SNIPPETS = 600
#: Clusters whose means differ by more than this share of the larger energy are no drifting neuron.
MAX_DRIFT_SHARE = 0.4
#: The least separation of two clusters, at the times when both fire.
MIN_SEPARATION = 1.0
#: This many of a cluster's first snippets make its template.
SEED_SNIPPETS = 100


def joined_across_drift(learner: LearnerState, snippets: Array, times_s: Array, clusters: list[Array]) -> list[Array]:
    """The rows of each cluster, with those joined that are one neuron at different times.

    The clusters' means stand still, so they cut a drifting neuron in pieces. The learner's model has means that move.
    """
    neighbourhoods = learner.neighbourhoods
    trial = LearnerState(
        neighbourhoods, learner.noise, clock_s=float(times_s[-1]), takes_snippets=True, sees_short_intervals=False
    )

    def unit_of(rows: Array) -> Unit:
        rows = rows[:: -(-len(rows) // COMPARED_SNIPPETS)]
        return _create_unit(trial, snippets[rows], times_s[rows])

    rows_of = {unit_of(rows): rows for rows in clusters}
    pairs = list(combinations(rows_of, 2))
    while pairs:
        pairs.sort(key=lambda pair: -_align(pair[0], pair[1], neighbourhoods)[1])
        first, second = pairs.pop()
        lag, distance = _align(first, second, neighbourhoods)
        if distance > MAX_DRIFT_SHARE:
            break
        if compare_units(trial, first, second, lag).is_two(MIN_SEPARATION):
            continue
        rows = np.union1d(rows_of.pop(first), rows_of.pop(second))
        remove_unit(trial, first)
        remove_unit(trial, second)
        joined = unit_of(rows)
        pairs = [pair for pair in pairs if first not in pair and second not in pair]
        pairs += [(joined, other) for other in rows_of]
        rows_of[joined] = rows
    return sorted(rows_of.values(), key=len, reverse=True)


def add_cluster(learner: LearnerState, snippets: Array, times_s: Array, rate_hz: float, adopted_id: int | None) -> None:
    """Make a unit of a cluster, whose first snippets are about to come."""
    times_s = times_s[:SEED_SNIPPETS]
    unit = _create_unit(learner, snippets[:SEED_SNIPPETS], learner.clock_s + times_s - times_s[-1])
    unit.rate_hz = rate_hz
    unit.usual_rate_hz = rate_hz
    unit.awake_s = len(times_s) / rate_hz
    unit.num_spikes = len(times_s)
    unit.reviewed_count = len(times_s)
    learn_variation(learner, unit)
    if adopted_id is not None:
        unit.adopted = True
        unit.former_id = adopted_id
    give_id(learner, unit)
    update_priors(learner)


def _create_unit(learner: LearnerState, snippets: Array, times_s: Array) -> Unit:
    neighbourhoods = learner.neighbourhoods
    waveforms = whitened(snippets, learner.transform.noise)
    neighbourhood = int(neighbourhoods.of_channel[np.square(waveforms.mean(axis=0)).sum(axis=1).argmax()])
    seeds = Waveforms.of(waveforms.take(neighbourhoods.channels[neighbourhood], axis=1), times_s)
    return create_unit(learner, neighbourhood, seeds)


def _align(first: Unit, second: Unit, neighbourhoods: Neighbourhoods) -> tuple[int, float]:
    """The advance that lines the first up with the second; and what they then differ by, as a share of the energy."""
    second_template = neighbourhoods.moved(second.template, second.neighbourhood, first.neighbourhood)
    lags, products = best_lags(first.template, second_template[None])
    return int(lags[0]), float((first.energy + second.energy - 2 * products[0]) / max(first.energy, second.energy))
