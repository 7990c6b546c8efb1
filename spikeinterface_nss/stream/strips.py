"""The adaptive preset on snippets that are already cut: they are laid in a strip, with gaps between, and scanned."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from .._simd import Array
from ..frontend.conditioner import TICK, Signal
from ..frontend.ends import continued, laid
from ..frontend.noise import FEWEST_SAMPLES, Noise, fit_noise
from ..frontend.whitening import LAGS, RATE, whiten
from ..learning.history import Hindsight, History
from ..learning.learner import Learner
from ..learning.pool import Pool
from ..matching.bank import Bank
from ..matching.naming import name, name_aligned
from ..matching.scanner import KEPT, match_alone
from ..matching.shapes import BEFORE, LENGTH, PHASES
from ..network.classifier import dynamics_of
from ..presets.adaptive import Adaptive
from ..presets.parts import Context, Outcome
from .gain import is_other_gain
from .grouping import FEWEST_MEMBERS, group_weak

SLOT = 96  # columns for each snippet: a tick of lead for the whitener, LENGTH of signal, and a gap
PEAK = TICK + BEFORE
OFF_PEAK = 6  # samples; a match further from the peak is another spike in the same snippet
BLOCK_SNIPPETS = 100
NOISE_SNIPPETS, MOST_WEAK = 2000, 4000
#: So many snippets tell their gain, where their ends differ from the model's noise by more than this factor.
GAIN_SNIPPETS, SNIPPET_TOLERANCE = 20, 2.0
#: Noise variances. Among many weak snippets, a smaller template holds only the larger spikes of its neuron, so its
#: snippets are grouped anew with them.
FAINT_ENERGY = 150.0
WEAK_SHARE = 0.2  # of the snippets; fewer that match nothing are taken to be stray noise
QUIET_BEFORE, QUIET_AFTER = 5, 12  # samples from the peak, beyond which a snippet is taken to be noise
FEWEST_COLUMNS = 3  # or its last so many, if it is too short for that
OVERLAP = 6.0  # a snippet that differs from its likes by this many times the usual holds a large second spike
LIKES = 16  # snippets whose mean stands for a snippet's own spike
CONTINUED_CHANNELS = 32  # the cost of continuing snippets grows with the cube of their channels


def sort_snippets(engine: Adaptive, waveforms: Array, times: Array, context: Context, short: bool) -> Array:
    """Like a recording: two looks, or with ``causal`` each block is labelled by what the ones before have taught.

    Snippets that are ``short`` end within their spikes, so they are aligned, and continued beyond their ends.
    """
    settings, rate, learner = context.settings, context.sampling_frequency, engine.learner
    snippets, _, first, last = given = laid(waveforms, rate, PEAK, TICK + LENGTH, short)
    blocks = [slice(start, start + BLOCK_SNIPPETS) for start in range(0, len(snippets), BLOCK_SNIPPETS)]
    if learner.noise is not None and len(snippets) >= GAIN_SNIPPETS:
        levels = _noise(snippets, first, last, learner.sites.nearest).levels
        if levels.any() and is_other_gain(ratio := float(learner.noise.levels.sum() / levels.sum()), SNIPPET_TOLERANCE):
            snippets = snippets * np.float32(ratio)
    if settings.learn and learner.noise is None:
        learner.use_noise(_noise(snippets, first, last, learner.sites.nearest))
    if short and learner.noise is not None and snippets.shape[2] <= CONTINUED_CHANNELS:
        filters = learner.noise.whitener.on(np.arange(snippets.shape[2]))
        snippets = continued(given._replace(snippets=snippets), filters)
    if not settings.learn:
        return np.concatenate([_label(snippets[block], engine.labeller.bank, context) for block in blocks])
    history, origin, labels, learner.sees_gaps = History(), learner.clock, [], False
    for block in blocks:
        since = learner.clock
        if settings.causal:
            labels.append(_label(snippets[block], learner.bank(), context))
        engine.learn(
            strip := _strip(snippets[block]),
            match_alone(strip, learner.bank()),
            settings,
            0.0,
            partial(_time_of, origin + times[block]),
        )
        history.count(learner, since)
        learner.reflect(settings)
        history.record(learner)
    if not settings.causal:
        learner.finish(settings)
        history.record(learner, last=True)
        past = Hindsight(history, learner)
        found = np.concatenate(
            [_label(snippets[block], past.bank(i), context, False) for i, block in enumerate(blocks)]
        )
        weak = found < 0
        if weak.sum() >= max(2 * FEWEST_MEMBERS, WEAK_SHARE * len(weak)) and len(learner.sites.channels) == 1:
            for unit in [unit for unit in learner.units if unit.energy < FAINT_ENERGY and unit.born >= origin]:
                weak |= found == unit.name
                learner.remove(unit)
            _adopt_weak(learner, snippets[weak], origin + times[weak])
            history.record(learner, last=True)
            past = Hindsight(history, learner)
        labels = [_label(snippets[block], past.bank(i), context) for i, block in enumerate(blocks)]
    engine.apply(engine.sum_up(settings), 0, 0, Outcome())
    return np.concatenate(labels)


def _time_of(times: Array, columns: Array) -> Array:
    return times[np.minimum(columns.astype(np.int64) // SLOT, len(times) - 1)] + (columns % SLOT - PEAK) / RATE


def _strip(snippets: Array) -> Signal:
    count, length, channels = snippets.shape
    signal = Signal.blank(channels, (count * SLOT + 2 * KEPT) // TICK)
    signal.body[:, : count * SLOT].reshape(channels, count, SLOT)[..., :length] = snippets.transpose(2, 0, 1)
    signal.valid[: count * SLOT // TICK].reshape(count, -1)[:, 1 : length // TICK] = True
    return signal


def _noise(snippets: Array, first: int, last: int, nearest: Array) -> Noise:
    """There is no quiet signal, and the ends of a short snippet still hold its spike.

    So the noise is what a snippet differs by from those that are most like it around its peak. That choice hardly
    biases a prediction of the later samples from the earlier ones, which is what the whitener is.
    """
    chosen = snippets[:: max(1, len(snippets) // NOISE_SNIPPETS)]
    covered = np.arange(min(first + LAGS - 1, last), last + 1)
    ends = covered[(covered <= PEAK - QUIET_BEFORE) | (covered >= min(PEAK + QUIET_AFTER, last))]
    rough = _fit(chosen - chosen.mean(axis=0) * (len(chosen) > 1), ends, nearest)
    if len(chosen) < GAIN_SNIPPETS:
        return rough
    start = max(min(PEAK + QUIET_AFTER, last + 1 - FEWEST_COLUMNS), min(PEAK + 2, last))
    cores = chosen[:, max(first, PEAK - QUIET_BEFORE + 1) : start].reshape(len(chosen), -1)
    likes = KDTree(cores).query(cores, LIKES + 1)[1][:, 1:]
    differences = (chosen - chosen[likes].mean(axis=1)) / np.float32((1 + 1 / LIKES) ** 0.5)
    quiet = covered[(covered <= PEAK - QUIET_BEFORE) | (covered >= start)]
    sizes = np.abs(differences[:, first : last + 1]).max(axis=(1, 2))
    if not (calm := (sizes > 0) & (sizes <= OVERLAP * np.median(sizes))).any():
        return rough
    # The levels stay those of the ends, by which other snippets' gain is told.
    return _fit(differences[calm], quiet, nearest)._replace(levels=rough.levels)


def _fit(residuals: Array, quiet: Array, nearest: Array) -> Noise:
    columns = (np.arange(len(residuals))[:, None] * SLOT + quiet).ravel()
    columns = np.resize(columns, max(len(columns), FEWEST_SAMPLES))
    return fit_noise(_strip(residuals).body, columns, nearest, avoid_spikes=False)


def _whitened(snippets: Array, noise: Noise) -> Array:
    """(snippets, channels, LENGTH), aligned as they were given."""
    filters = noise.whitener.on(np.arange(snippets.shape[2]))
    return np.stack([whiten(filters, snippet.T)[:, TICK:] for snippet in snippets])


def _adopt_weak(learner: Learner, snippets: Array, times: Array) -> None:
    """Snippets that match no template are spikes all the same, so they are grouped by shape alone."""
    step = -(-len(snippets) // MOST_WEAK)
    weak = Pool.of(_whitened(snippets[::step], learner.lens.noise), times[::step])
    for rows in group_weak(weak.waveforms):
        if learner.units.has_room(0):
            (unit := learner.found(0, weak[rows], recentre=False)).separation = 0.0
            learner.give_id(unit)
    learner.conclude()


def _label(snippets: Array, bank: Bank | None, context: Context, unmatched: bool = True) -> Array:
    """With ``unmatched``, and if there are weak units, the network also names snippets that match no template."""
    labels = np.full(len(snippets), -1)
    if bank is None or not len(bank.entries):
        return labels
    dynamics = dynamics_of(context.settings.neuron, context.settings.bit_width)
    if unmatched and ((bank.entries["isolation"] == 0) & (bank.entries["unit_id"] >= 0)).any():
        labels = name_aligned(bank, _whitened(snippets, bank.noise), dynamics)
    named = name(match_alone(_strip(snippets), bank, trail=False), dynamics)
    slots, columns = np.divmod(named.matches["place"] // PHASES + BEFORE, SLOT)
    near = np.flatnonzero(np.abs(columns - PEAK) <= OFF_PEAK)
    sizes = bank.entries["snr"][named.labels["entry"][near]]
    near = near[np.argsort(sizes, kind="stable")]  # of two in one snippet, the larger is its own
    labels[slots[near]] = named.labels["unit"][near]
    return labels
