"""Runs the adaptive preset over snippets that are already cut."""

from functools import partial

import numpy as np

from .._kernels import Array
from ..engine.rescaling import is_other_gain
from ..frontend.conditioner import TICK
from ..frontend.ends import Laid, continued, laid, with_some_noise, without_offsets
from ..learning.history import Hindsight, History
from ..learning.learner import Learner
from ..matching.scanner import match_alone
from ..matching.shapes import LENGTH
from ..parameters import Settings
from ..presets.adaptive import Adaptive
from ..presets.parts import GroupContext, GroupOutput
from .clusters import clusters_of
from .noise import FEWEST_SNIPPETS, noise_of_ends, noise_within
from .seeds import joined_across_drift, plant
from .strips import PEAK, label, strip_of, time_of

#: Snippets that the learner takes at a time.
BLOCK_SNIPPETS = 100
#: Snippets that are clustered, at most. They are spread over the recording.
MOST_CLUSTERED = 16_000
#: The columns on which they are compared, which hold nearly all of a spike.
CLUSTERED_COLUMNS = PEAK - 8, PEAK + 14
#: A cluster's unit is made once this share of its snippets have come. Those before may be strays.
FIRST_SHARE = 0.03
#: Snippets whose ends differ from the model's noise by more than this factor have another gain.
GAIN_TOLERANCE = 2.0
#: Snippets of more channels are not continued: the cost grows with the cube of their number.
CONTINUED_CHANNELS = 32
#: The least separation of two neurons. A threshold has cut off the small spikes, so one neuron is far from Gaussian.
NEAREST_SNIPPETS = 2.0
#: The same within a cluster, which has been found to be one in view of all the snippets.
NEAREST_IN_CLUSTERS = 3.0
#: A detector that cuts no two snippets within more than this hides the refractory period.
LONGEST_DEAD_S = 1.1e-3


def sort_snippets(
    engine: Adaptive, waveforms: Array, times: Array, context: GroupContext, short: bool, sign: int
) -> Array:
    """The unit of each snippet, or -1.

    A new model starts from clusters of all the snippets, and the learner follows those through time. With ``causal``
    or a saved model, it finds its units as it does in a recording. Snippets that are ``short`` end within their
    spikes, so they are aligned on their peaks of this ``sign``, and continued beyond their ends.
    """
    settings, learner = context.settings, engine.learner
    if sign:
        waveforms = without_offsets(with_some_noise(waveforms))
    given = _on_the_models_scale(laid(waveforms, context.sampling_frequency, PEAK, TICK + LENGTH, short, sign), learner)
    clusters = _fit_noise(given, learner) if settings.learn and learner.noise is None else []
    snippets = given.snippets
    if short and learner.noise is not None and snippets.shape[2] <= CONTINUED_CHANNELS:
        snippets = continued(given, learner.noise.whitener.on(np.arange(snippets.shape[2])))
    blocks = [slice(start, start + BLOCK_SNIPPETS) for start in range(0, len(snippets), BLOCK_SNIPPETS)]
    if not settings.learn:
        return np.concatenate([label(snippets[block], engine.labeller.bank, settings, not sign) for block in blocks])

    intervals = np.diff(times)
    learner.takes_snippets = True
    learner.sees_gaps = bool(np.any((intervals > 0) & (intervals < LONGEST_DEAD_S)))
    if settings.causal or len(snippets) < FEWEST_SNIPPETS:
        clusters = []
    clusters = joined_across_drift(learner, snippets, times, clusters)
    labels = _learn(engine, settings, snippets, learner.clock + times, blocks, clusters, not sign)
    engine.apply(engine.sum_up(settings), 0, 0, GroupOutput())
    return labels


def _on_the_models_scale(given: Laid, learner: Learner) -> Laid:
    if learner.noise is None or len(given.snippets) < FEWEST_SNIPPETS:
        return given
    levels = noise_of_ends(given.snippets, (given.first, given.last), learner.neighbourhoods.nearest).levels
    if levels.any() and is_other_gain(ratio := float(learner.noise.levels.sum() / levels.sum()), GAIN_TOLERANCE):
        return given._replace(snippets=given.snippets * np.float32(ratio))
    return given


def _fit_noise(given: Laid, learner: Learner) -> list[Array]:
    """Give the learner its noise model. Returns the rows of the clusters that it was fitted with."""
    rows = np.arange(0, len(given.snippets), -(-len(given.snippets) // MOST_CLUSTERED))
    first, last = np.clip(CLUSTERED_COLUMNS, given.first, given.last)
    snippets = given.snippets[rows]
    clusters = clusters_of(snippets[:, first : last + 1])
    learner.use_noise(noise_within(snippets, clusters, (given.first, given.last), learner.neighbourhoods.nearest))
    return [rows[clusters == cluster] for cluster in np.unique(clusters)]


def _learn(
    engine: Adaptive,
    settings: Settings,
    snippets: Array,
    times: Array,
    blocks: list[slice],
    clusters: list[Array],
    is_old_model: bool,
) -> Array:
    """With ``clusters``, which were chosen in view of all the snippets, the learner changes no unit for another."""
    learner, history, labels = engine.learner, History(), []
    clustered = sum(map(len, clusters))
    learner.nearest = NEAREST_IN_CLUSTERS if clusters else NEAREST_SNIPPETS
    rate_hz = len(times) / max(times[-1] - times[0], 1.0)
    for block in blocks:
        since = learner.clock
        for rows in clusters:
            if block.start <= rows[int(FIRST_SHARE * len(rows))] < block.stop:
                plant(learner, snippets[rows], times[rows], rate_hz * len(rows) / clustered)
        if settings.causal:
            labels.append(label(snippets[block], learner.bank(), settings, is_old_model))
        strip = strip_of(snippets[block])
        engine.learn(strip, match_alone(strip, learner.bank()), settings, 0.0, partial(time_of, times[block]))
        history.count(learner, since)
        if clusters:
            learner.split_due()
        else:
            learner.reflect(settings)
        history.record(learner)
    if settings.causal:
        return np.concatenate(labels)
    if clusters:
        learner.assess(settings)
    else:
        learner.finish(settings)
    history.record(learner, last=True)
    past = Hindsight(history, learner)
    return np.concatenate(
        [label(snippets[block], past.bank(i), settings, is_old_model) for i, block in enumerate(blocks)]
    )
