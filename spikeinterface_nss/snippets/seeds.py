"""Turns clusters of snippets into the learner's units."""

from itertools import combinations

import numpy as np

from .._kernels import Array
from ..learning.events import Pool
from ..learning.learner import Learner
from ..learning.units import Unit
from ..matching.shapes import best_lags
from .strips import whitened

#: Snippets of a cluster, from the whole recording, on which it is compared with another.
COMPARED = 600
#: Clusters whose means differ by more than this share of the larger energy are no drifting neuron.
MOST_DRIFT = 0.4
#: The least separation of two clusters, at the times when both fire.
NEAREST = 1.0
#: The first snippets of a cluster, which make its template.
FOUNDERS = 100


def joined_across_drift(learner: Learner, snippets: Array, times: Array, clusters: list[Array]) -> list[Array]:
    """The rows of each cluster, with those joined that are one neuron at different times.

    The clusters' means stand still, so they cut a drifting neuron in pieces. The learner's model has means that move.
    """
    trial = Learner(learner.neighbourhoods, learner.noise, clock=float(times[-1]), takes_snippets=True, sees_gaps=False)

    def unit_of(rows: Array) -> Unit:
        rows = rows[:: -(-len(rows) // COMPARED)]
        return _found(trial, snippets[rows], times[rows])

    rows_of = {unit_of(rows): rows for rows in clusters}
    pairs = list(combinations(rows_of, 2))
    while pairs:
        pairs.sort(key=lambda pair: -_align(pair[0], pair[1], trial)[1])
        first, second = pairs.pop()
        if _align(first, second, trial)[1] > MOST_DRIFT:
            break
        if not trial.compare(first, second, _align(first, second, trial)[0]).is_two(NEAREST):
            rows = np.union1d(rows_of.pop(first), rows_of.pop(second))
            trial.remove(first)
            trial.remove(second)
            joined = unit_of(rows)
            pairs = [pair for pair in pairs if first not in pair and second not in pair]
            pairs += [(joined, other) for other in rows_of]
            rows_of[joined] = rows
    return sorted(rows_of.values(), key=len, reverse=True)


def plant(learner: Learner, snippets: Array, times: Array, rate_hz: float) -> None:
    """Make a unit of a cluster, whose first snippets are about to come."""
    times = times[:FOUNDERS]
    unit = _found(learner, snippets[:FOUNDERS], learner.clock + times - times[-1])
    unit.rate = unit.usual_rate = rate_hz
    unit.awake_s = len(times) / rate_hz
    unit.count = unit.reviewed_count = len(times)
    learner.learn_variation(unit)
    learner.give_id(unit)
    learner.conclude()


def _found(learner: Learner, snippets: Array, times: Array) -> Unit:
    waveforms = whitened(snippets, learner.transform.noise)
    neighbourhood = int(learner.neighbourhoods.of_channel[np.square(waveforms.mean(axis=0)).sum(axis=1).argmax()])
    return learner.found(
        neighbourhood, Pool.of(waveforms.take(learner.neighbourhoods.channels[neighbourhood], axis=1), times)
    )


def _align(first: Unit, second: Unit, learner: Learner) -> tuple[int, float]:
    """The advance that lines the first up with the second; and what they then differ by, as a share of the energy."""
    lags, fits = best_lags(
        first.template, learner.neighbourhoods.moved(second.template, second.neighbourhood, first.neighbourhood)[None]
    )
    return int(lags[0]), float((first.energy + second.energy - 2 * fits[0]) / max(first.energy, second.energy))
