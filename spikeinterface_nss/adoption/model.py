"""Makes a model whose units are those of a given sorting.

The recording is sorted as usual, which follows the drift and learns the other neurons. Then its templates are given to
the units whose spikes they hold, and a unit that has none to itself gets one from its last spikes.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..engine.offline.run import feed_recording
from ..learning.review.ids import remove_unit
from ..learning.units import Unit
from ..presets.adaptive import Adaptive
from ..storage.result import Result
from .absent import next_unused_id, restore_absent
from .claims import Claims, GivenSpikes, adopt, are_near, claim_templates
from .excerpts import MIN_SPIKES, Motion, Read, SpikeReader, template_from_spikes

#: Whether a sorting fits its recording is tried on this many units.
TRIED_UNITS = 12
#: It is tried on this many spikes of each.
TRIED_SPIKES = 30
#: A unit's templates must account for this share of its rate. Otherwise it gets a new one.
COVERED_SHARE = 0.5
#: A unit that has templates in several groups is whole in one of them, if that one's account for this share.
WHOLE_SHARE = 0.85
#: A warning names this many units.
NAMED_UNITS = 12


class Trains(NamedTuple):
    ids: Array
    samples: list[Array]  # rising
    are_noise: Array


def adopt_sorting(model: Model, read: Read, length: int, trains: Trains, source: Path | None = None) -> None:
    """``model`` is a new one. ``source`` is the sorter folder that the sorting comes from, if that is known."""
    reader = SpikeReader(model, read, length)
    _check_fit(reader, trains)
    motion = feed_recording(model, lambda _, start, stop: read(start, stop), [length]).motion
    engines = [engine for engine in model.engines if isinstance(engine, Adaptive)]
    given = _given_spikes(trains, model.sampling_frequency)
    claims = [claim_templates(engine.learner, given) for engine in engines]

    by_group: list[dict[int, list[Unit]]] = [{} for _ in engines]
    lost_ids = []
    spanning_ids = []
    for unit, train in enumerate(trains.samples):
        index = _group_of(unit, claims)
        templates = claims[index].templates.get(unit, [])
        was_split = any(own.key in claims[index].split_keys for own in templates)
        rate_hz = given.rates_hz[unit]
        if sum(unit in own.templates for own in claims) > 1 and _rate_of(templates) < WHOLE_SHARE * rate_hz:
            spanning_ids.append(trains.ids[unit])
        elif was_split and len(templates) > 1:
            templates = [
                _remade(reader, index, own, train, motion) if own.key in claims[index].split_keys else own
                for own in templates
            ]
        elif was_split or not templates or _rate_of(templates) < COVERED_SHARE * rate_hz:
            made = template_from_spikes(reader, reader.readable(train), rate_hz, motion)
            if made is not None:
                for own in templates:
                    remove_unit(engines[index].learner, own)
                index = made.group
                templates = [made.unit]
        if templates:
            by_group[index][unit] = templates
        else:
            lost_ids.append(trains.ids[unit])
    if lost_ids:
        _warn("The model lacks units {}: their spikes show no waveform, or no room is left.", lost_ids)
    if spanning_ids:
        _warn("Units {} have spikes in several groups of channels. Each keeps only those of one group.", spanning_ids)

    first_new_id = int(trains.ids.max()) + 1
    absent: list[dict[int, list[Unit]]] = [{} for _ in engines]
    if source is not None:
        earlier = Model.load(source)
        absent = restore_absent(model, earlier, Result.load(source).units["unit_id"], trains.ids)
        first_new_id = max(first_new_id, next_unused_id(earlier))

    ids = np.full((max(len(own) + len(others) for own, others in zip(by_group, absent)), len(engines)), -1)
    for index, (engine, own_units, others) in enumerate(zip(engines, by_group, absent)):
        ids[: len(own_units) + len(others), index] = [*trains.ids[list(own_units)], *others]
        if engine.learner.noise:
            adopt(
                engine.learner, list(own_units.values()), trains.are_noise[list(own_units)].tolist(), [*others.values()]
            )
            engine.use_what_was_learned(model.settings)
        engine.ended = []
    model.adopted_ids = ids.ravel()
    model.first_new_id = first_new_id
    model.events = []


def _given_spikes(trains: Trains, sampling_frequency: float) -> GivenSpikes:
    counts = np.array([len(train) for train in trains.samples])
    spans = np.array([np.ptp(train) + sampling_frequency if len(train) else 1.0 for train in trains.samples])
    samples = np.concatenate(trains.samples)
    order = np.argsort(samples, kind="stable")
    units = np.repeat(np.arange(len(counts)), counts)
    return GivenSpikes(samples[order] / sampling_frequency, units[order], counts / (spans / sampling_frequency))


def _group_of(unit: int, claims: list[Claims]) -> int:
    """The one where its largest template lies."""
    energies = [max((template.energy for template in own.templates.get(unit, [])), default=0) for own in claims]
    return int(np.argmax(energies))


def _rate_of(templates: list[Unit]) -> float:
    return sum(template.usual_rate_hz for template in templates)


def _remade(reader: SpikeReader, group: int, template: Unit, train: Array, motion: Motion) -> Unit:
    """From those spikes of the ``train`` that it holds."""
    samples = train[are_near(train / reader.model.sampling_frequency, template.stored["time_s"])]
    made = template_from_spikes(reader, reader.readable(samples), template.usual_rate_hz, motion)
    if made is None:
        return template
    gone, kept = (template, made.unit) if made.group == group else (made.unit, template)
    engine = reader.model.engines[made.group]
    assert isinstance(engine, Adaptive)
    remove_unit(engine.learner, gone)
    return kept


def _warn(message: str, ids: list[int]) -> None:
    names = ", ".join(map(str, ids[:NAMED_UNITS]))
    if len(ids) > NAMED_UNITS:
        names += ", ..."
    warnings.warn(message.format(names), stacklevel=4)


def _check_fit(reader: SpikeReader, trains: Trains) -> None:
    """Now, and not after hours of sorting."""
    usable = [reader.readable(train) for train in trains.samples]
    order = sorted(range(len(usable)), key=lambda unit: (trains.are_noise[unit], len(usable[unit]) < TRIED_SPIKES))
    tried = [usable[unit] for unit in order[:TRIED_UNITS] if len(usable[unit]) >= MIN_SPIKES]
    num_shown = sum(reader.find_peak(train[:: -(-len(train) // TRIED_SPIKES)]) is not None for train in tried)
    if num_shown < max(len(tried) / 2, 1):
        raise ValueError(
            f"The sorting does not fit the recording: of {len(tried)} units that were tried, {num_shown} have a "
            "waveform at their spikes' times. Give the recording that was sorted, whole and from the same first sample."
        )
