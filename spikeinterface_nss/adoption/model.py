"""Makes a model whose units are those of a given sorting.

The recording is sorted as usual, which follows the drift and learns the other neurons. Then its templates are given to
the units whose spikes they hold, and a unit that has none to itself gets one from its last spikes.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..engine.offline.run import feed_recording
from ..frontend.conditioner import Conditioner
from ..frontend.excerpts import in_noise_levels
from ..frontend.layout import Group
from ..frontend.whitening import LAGS, RATE
from ..learning.events import Pool
from ..learning.units import Unit
from ..matching.shapes import BEFORE, LENGTH
from ..presets.adaptive import Adaptive
from ..presets.labeller import design_of
from ..presets.parts import GroupContext, GroupOutput
from .claims import Given, adopt, claim

Read = Callable[[int, int], Array]
AROUND, LAG = 360, 12  # working samples: that are read on each side of a spike, and within which its peak may lie
TRIED_UNITS, TRIED_SPIKES, FOUNDERS, RECENT, FEWEST = 12, 30, 120, 600, 3
CLEAR = 5.0  # standard errors, by which a unit's median waveform must stand out of the noise
COVERED = 0.5  # of a unit's rate, that its templates must account for
NAMED = 12


class Trains(NamedTuple):
    ids: Array
    samples: list[Array]  # rising
    are_noise: Array


def adopt_sorting(model: Model, read: Read, length: int, trains: Trains) -> None:
    """``model`` is a new one."""
    _check_fit(model, read, length, trains)
    motion = feed_recording(model, lambda _, start, stop: read(start, stop), [length]).motion
    rate, counts = model.sampling_frequency, np.array([len(train) for train in trains.samples])
    order = np.argsort(samples := np.concatenate(trains.samples), kind="stable")
    spans = np.array([np.ptp(train) + rate if len(train) else 1.0 for train in trains.samples]) / rate
    given = Given(samples[order] / rate, np.repeat(np.arange(len(counts)), counts)[order], counts / spans)
    engines = [engine for engine in model.engines if isinstance(engine, Adaptive)]
    claims, mixed = zip(*(claim(engine.learner, given) if engine.learner.noise else ({}, set()) for engine in engines))
    homes, lost = [dict[int, list[Unit]]() for _ in engines], []
    for unit, train in enumerate(trains.samples):
        index = max(range(len(claims)), key=lambda i: max((own.energy for own in claims[i].get(unit, [])), default=0))
        templates = claims[index].get(unit, [])
        is_mixed = any(own.key in mixed[index] for own in templates)
        if is_mixed or not templates or sum(own.usual_rate for own in templates) < COVERED * given.rates[unit]:
            found = _found(model, read, _inside(model, train, length), given.rates[unit], motion)
            if found:
                for own in templates:
                    engines[index].learner.remove(own)
                index, templates = found[0], [found[1]]
        homes[index].update({unit: templates}) if templates else lost.append(trains.ids[unit])
    if lost:
        names = ", ".join(map(str, lost[:NAMED])) + ", ..." * (len(lost) > NAMED)
        warnings.warn(
            f"The model lacks units {names}: their spikes show no waveform, or no room is left.", stacklevel=3
        )
    table = np.full((max(map(len, homes)), len(homes)), -1)
    for index, (engine, home) in enumerate(zip(engines, homes)):
        table[: len(home), index] = trains.ids[list(home)]
        if engine.learner.noise:
            adopt(engine.learner, list(home.values()), trains.are_noise[list(home)].tolist())
            engine.apply(engine.sum_up(model.settings), 0, 0, GroupOutput())
        engine.ended = []
    model.adopted_ids, model.events, model.first_new_id = table.ravel(), [], int(trains.ids.max()) + 1


def _inside(model: Model, train: Array, length: int) -> Array:
    margin = AROUND * model.sampling_frequency / RATE + 1
    return train[(train > margin) & (train < length - margin)]


def _excerpt(model: Model, read: Read, sample: int) -> Array:
    reach = round(AROUND * model.sampling_frequency / RATE)
    return replace(model.intake, tail=None).aligned(read(sample - reach, sample + reach), last=True)


def _peak(model: Model, read: Read, samples: Array) -> tuple[int, int, int] | None:
    """Group, channel in it and lag in working samples of these spikes' waveform; or None, if they show none."""
    if len(samples) < FEWEST:
        return None
    excerpts, best = [_excerpt(model, read, sample) for sample in samples.tolist()], (CLEAR, 0, 0, 0)
    for index, group in enumerate(model.groups):
        design = design_of(GroupContext(model.settings, model.sampling_frequency, group))._replace(mains=False)
        cuts = [in_noise_levels(raw[:, group.channels], design)[:, AROUND - LAG : AROUND + LAG] for raw in excerpts]
        heights = np.abs(np.median(cuts, axis=0)) * np.sqrt(len(cuts)) / 1.25
        channel, lag = np.unravel_index(heights.argmax(), heights.shape)
        lag = np.argmax(heights[channel] > 0.65 * heights.max())  # after a causal filter, the rebound may be the larger
        best = max(best, (float(heights.max()), index, int(channel), int(lag + heights[channel, lag:][:3].argmax())))
    return (best[1], best[2], best[3] - LAG) if best[0] > CLEAR else None


def _check_fit(model: Model, read: Read, length: int, trains: Trains) -> None:
    """Now, and not after hours of sorting."""
    usable = [_inside(model, train, length) for train in trains.samples]
    order = sorted(range(len(usable)), key=lambda unit: (trains.are_noise[unit], len(usable[unit]) < TRIED_SPIKES))
    tried = [train for unit in order[:TRIED_UNITS] if len(train := usable[unit]) >= FEWEST]
    shown = sum(_peak(model, read, train[:: -(-len(train) // TRIED_SPIKES)]) is not None for train in tried)
    if shown < max(len(tried) / 2, 1):
        raise ValueError(
            f"The sorting does not fit the recording: of {len(tried)} units that were tried, {shown} have a waveform "
            "at their spikes' times. Give the recording that was sorted, whole and from the same first sample."
        )


def _found(
    model: Model, read: Read, train: Array, rate_hz: float, motion: list[tuple[int, int, Array]]
) -> tuple[int, Unit] | None:
    """A template from those of a unit's last spikes that were fired nearest to where the tissue is now."""
    if (peak := _peak(model, read, train[-FOUNDERS:])) is None:
        return None
    (index, channel, lag), engine, train = peak, model.engines[peak[0]], train[-RECENT:]
    assert isinstance(engine, Adaptive)
    learner, neighbourhood = engine.learner, int(engine.learner.neighbourhoods.of_channel[channel])
    if learner.noise is None or not learner.units.has_room(neighbourhood):
        return None
    shift, shifts = 0.0, np.zeros(len(train))
    if (track := learner.track) and (path := [(at, track.at(channel, knots)) for at, i, knots in motion if i == index]):
        shift, shifts = float(track.at(channel, track.placed)), np.interp(train, *np.array(path).T)
    rows = np.sort(np.lexsort((-train, np.abs(shifts - shift) // 2))[: 2 * FOUNDERS])
    start, channels = AROUND + lag - BEFORE - LAGS, learner.neighbourhoods.channels[neighbourhood]
    cuts = (_filtered(model, model.groups[index], _excerpt(model, read, sample)) for sample in train[rows].tolist())
    waveforms = [
        learner.transform.whiten(cut[channels, start : start + LAGS + LENGTH], neighbourhood)[:, LAGS:] for cut in cuts
    ]
    clean = _cleanest(stack := np.array(waveforms))
    pool = Pool.of(stack[clean], train[rows[clean]] / model.sampling_frequency + lag / RATE)
    unit = learner.found(neighbourhood, replace(pool, shifts=shifts[rows[clean]]), shift)
    unit.rate = unit.usual_rate = rate_hz
    return index, unit


def _cleanest(waveforms: Array) -> Array:
    """The rows of the half that lies nearest to the median. No other spikes have been peeled from these waveforms, and
    on a crowded probe a few large neighbours would outweigh a small unit."""
    misfits = np.square(waveforms - np.median(waveforms, axis=0)).sum(axis=(1, 2))
    return np.sort(np.argsort(misfits, kind="stable")[: max(len(misfits) // 2, min(len(misfits), TRIED_SPIKES))])


def _filtered(model: Model, group: Group, samples: Array) -> Array:
    design = design_of(GroupContext(model.settings, model.sampling_frequency, group))._replace(mains=False)
    return Conditioner.at_rest(len(group.channels), design).filter(samples[:, group.channels], design).body
