"""Runs the adaptive preset over snippets that are already cut."""

from functools import partial

import numpy as np

from .._kernels import Array
from ..engine.rescaling import is_other_gain
from ..frontend.conditioner import TICK
from ..frontend.ends import Laid, continued, laid, with_some_noise, without_offsets
from ..learning.bank import build_bank
from ..learning.history.recording import History
from ..learning.history.smoothing import SmoothedTemplates
from ..learning.loop import BlockPart, learn
from ..learning.review.review import assess_units, finish_units, review_units, split_due_units
from ..learning.state import LearnerState
from ..learning.update.noise import use_noise
from ..matching.scanner import match_alone
from ..matching.shapes import LENGTH
from ..parameters import Settings
from ..presets.adaptive import Adaptive
from ..presets.parts import GroupContext
from .clusters import clusters_of
from .noise import MIN_SNIPPETS, noise_of_ends, noise_within
from .seeds import add_cluster, joined_across_drift
from .strips import PEAK, label, strip_of, time_of

#: The learner takes this many snippets at a time.
BLOCK_SNIPPETS = 100
#: At most this many are clustered. They are spread over the recording.
MAX_CLUSTERED = 16_000
#: The columns on which they are compared, which hold nearly all of a spike.
CLUSTERED_COLUMNS = PEAK - 8, PEAK + 14
#: A cluster's unit is made once this share of its snippets have come. Those before may be strays.
FIRST_SHARE = 0.03
#: Beside a user's clusters, one of ours is kept if under this share of it lies in theirs.
MAX_DRAWN_SHARE = 0.3
#: Snippets whose ends differ from the model's noise by more than this factor have another gain.
GAIN_TOLERANCE = 2.0
#: Snippets of more channels are not continued: the cost grows with the cube of their number.
MAX_CONTINUED_CHANNELS = 32
#: The least separation of two neurons. A threshold has cut off the small spikes, so one neuron is far from Gaussian.
MIN_SEPARATION = 2.0
#: The same within a cluster, which has been found to be one in view of all the snippets.
MIN_SEPARATION_IN_CLUSTERS = 3.0
#: A detector that cuts no two snippets within more than this hides the refractory period.
MAX_DEAD_S = 1.1e-3


def sort_snippets(
    engine: Adaptive,
    waveforms: Array,
    times_s: Array,
    context: GroupContext,
    are_short: bool,
    sign: int,
    drawn: Array | None = None,
) -> Array:
    """The SNIPPET_LABEL of each snippet.

    A new model starts from clusters of all the snippets, and the learner follows those through time. With ``causal``
    or a saved model, it finds its units as it does in a recording. Snippets that ``are_short`` end within their
    spikes, so they are aligned on their peaks of this ``sign``, and continued beyond their ends. A model of an earlier
    release has the sign 0.

    ``drawn`` has a user's cluster for each, or 0. Those are adopted, as the units from 0 on in their order.
    """
    settings = context.settings
    learner = engine.learner
    is_old_model = not sign
    if not is_old_model:
        waveforms = without_offsets(with_some_noise(waveforms))
    given = laid(waveforms, context.sampling_frequency, PEAK, TICK + LENGTH, are_short, sign)
    given = _on_the_models_scale(given, learner)
    clusters = _fit_noise(given, learner) if settings.learn and learner.noise is None else []
    snippets = given.snippets
    if are_short and learner.noise is not None and snippets.shape[2] <= MAX_CONTINUED_CHANNELS:
        snippets = continued(given, learner.noise.whitener.on(np.arange(snippets.shape[2])))
    if not settings.learn:
        bank = engine.labeller.bank
        return np.concatenate([label(snippets[block], bank, settings, is_old_model) for block in _blocks(snippets)])

    intervals_s = np.diff(times_s)
    learner.takes_snippets = True
    learner.sees_short_intervals = bool(np.any((intervals_s > 0) & (intervals_s < MAX_DEAD_S)))
    if settings.causal or len(snippets) < MIN_SNIPPETS:
        clusters = []
    adopted = [] if drawn is None else [np.flatnonzero(drawn == number) for number in np.unique(drawn[drawn > 0])]
    if drawn is not None:
        clusters = [rows[drawn[rows] == 0] for rows in clusters if np.mean(drawn[rows] > 0) < MAX_DRAWN_SHARE]
    clusters = joined_across_drift(learner, snippets, times_s, clusters)
    learner.next_id += len(adopted)
    labels = _learn(learner, settings, snippets, learner.clock_s + times_s, adopted, clusters, is_old_model)
    engine.use_what_was_learned(settings)
    return labels


def _blocks(snippets: Array) -> list[slice]:
    return [slice(start, start + BLOCK_SNIPPETS) for start in range(0, len(snippets), BLOCK_SNIPPETS)]


def _on_the_models_scale(given: Laid, learner: LearnerState) -> Laid:
    if learner.noise is None or len(given.snippets) < MIN_SNIPPETS:
        return given
    levels = noise_of_ends(given.snippets, (given.first, given.last), learner.neighbourhoods.nearest).levels
    if not levels.any():
        return given
    ratio = float(learner.noise.levels.sum() / levels.sum())
    if is_other_gain(ratio, GAIN_TOLERANCE):
        return given._replace(snippets=given.snippets * np.float32(ratio))
    return given


def _fit_noise(given: Laid, learner: LearnerState) -> list[Array]:
    """Give the learner its noise model. Returns the rows of the clusters that it was fitted with."""
    rows = np.arange(0, len(given.snippets), -(-len(given.snippets) // MAX_CLUSTERED))
    first, last = np.clip(CLUSTERED_COLUMNS, given.first, given.last)
    snippets = given.snippets[rows]
    clusters = clusters_of(snippets[:, first : last + 1])
    use_noise(learner, noise_within(snippets, clusters, (given.first, given.last), learner.neighbourhoods.nearest))
    return [rows[clusters == cluster] for cluster in np.unique(clusters)]


def _learn(
    learner: LearnerState,
    settings: Settings,
    snippets: Array,
    times_s: Array,
    adopted: list[Array],
    clusters: list[Array],
    is_old_model: bool,
) -> Array:
    """``clusters`` were chosen in view of all the snippets. So the learner may split them, and makes no other move."""
    clusters = [*adopted, *clusters]
    learner.min_separation = MIN_SEPARATION_IN_CLUSTERS if clusters else MIN_SEPARATION
    review = partial(split_due_units, learner) if clusters else partial(review_units, learner, settings)
    rate_hz = len(times_s) / max(times_s[-1] - times_s[0], 1.0)
    num_clustered = sum(map(len, clusters))
    history = History()
    labels = []
    for block in _blocks(snippets):
        for index, rows in enumerate(clusters):
            if block.start <= rows[int(FIRST_SHARE * len(rows))] < block.stop:
                adopted_id = index if index < len(adopted) else None
                add_cluster(learner, snippets[rows], times_s[rows], rate_hz * len(rows) / num_clustered, adopted_id)
        bank = build_bank(learner)
        if settings.causal:
            labels.append(label(snippets[block], bank, settings, is_old_model))
        strip = strip_of(snippets[block])
        part = BlockPart(strip, match_alone(strip, bank), time_of=partial(time_of, times_s[block]))
        learn(learner, part, settings, review, history)
    if settings.causal:
        return np.concatenate(labels)

    if clusters:
        assess_units(learner, settings)
    else:
        finish_units(learner, settings)
    history.take_snapshots(learner, is_last=True)
    templates = SmoothedTemplates(history, learner)
    for index, block in enumerate(_blocks(snippets)):
        labels.append(label(snippets[block], templates.bank(index), settings, is_old_model))
    return np.concatenate(labels)
