"""Feeds a model with a recording that is all at hand."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._kernels import Array
from ..._kernels.threads import share
from ...diagnostics.channel_map import doubt_map
from ...diagnostics.explanations import explain, explain_unexplained
from ...diagnostics.unexplained import note_unexplained
from ...frontend.excerpts import Reader
from ...presets.adaptive import Adaptive
from ...presets.labeller import Labeller
from ...presets.parts import Event
from ...storage.result import EVENT, RECORD, SPIKE, Result, gap_dtype
from .. import across_groups as across
from ..clipping_monitor import clipped_in_recording
from ..grouping import join_offline
from ..model import Model
from ..online.schedule import live_loop
from ..online.sorter import EVENTS_KEPT
from ..output import Output, warn_of
from ..runner import Runner
from ..schedule import Loop
from .checkpointing import Keeper, Place, source_of
from .first_pass import FirstLook, SecondLook
from .progress import Bar

#: A unit is left out if the second look gives it fewer spikes than this.
FEWEST_SPIKES = 12
#: In a recording that is shorter than this, fewer will do in proportion.
LONG_S = 60.0
#: The second look takes about this share of the first's time, and this share of its own to label from features.
SECOND_SHARE, RELABELLING = 0.25, 0.6


def feed_recording(
    model: Model, read: Reader, num_samples: list[int], tap: bool = False, folder: Path | None = None
) -> Output:
    """Run the model over the segments. With a ``folder``, the run is saved there as it goes, or goes on from there."""
    keeper = Keeper(folder, model, source_of(model, read, num_samples) if folder else None)
    with closing(keeper.spool):
        return _feed(model, read, num_samples, tap, keeper)


def _loops(model: Model, tap: bool, keeper: Keeper) -> list[Loop]:
    settings, loops = model.settings, list[Loop]()
    for index, (engine, context) in enumerate(zip(model.engines, model.contexts(tap))):
        if not (isinstance(engine, Adaptive) and settings.learn and not settings.causal):
            loops.append(live_loop(engine, context))
            continue
        first = FirstLook(engine, replace(context, at_hand=True), keeper.spool)
        loops.append(keeper.restore(first, index) if keeper.looks else first)
        if not keeper.looks:
            engine.labeller = Labeller.at_rest(len(context.group.channels))
    return loops


def _look(runner: Runner, read: Reader, num_samples: list[int], keeper: Keeper, show: Callable[[float], None]) -> None:
    """Go on from the keeper's place to the end of the recording. ``show`` is given the share of it that is done."""
    place, loops, total = keeper.place, runner.loops, max(sum(num_samples), 1)
    second = [loop for loop in loops if isinstance(loop, SecondLook)]
    while any(share(SecondLook.relabel_some, second, runner.threads)):
        show(RELABELLING * second[0].relabelled / max(len(second[0].first.seen), 1))
        keeper.save(loops) if keeper.is_due() else None
    before = RELABELLING * bool(second)
    for place.segment in range(place.segment, len(num_samples)):  # noqa: B020
        given = partial(read, place.segment), num_samples[place.segment], place.output, place.sample, keeper.is_due
        with closing(runner.feed_all(*given)) as progress:
            for place.sample, is_at_rest in progress:
                show(before + (1 - before) * (sum(num_samples[: place.segment]) + place.sample) / total)
                keeper.save(runner.loops) if is_at_rest and keeper.is_due() else None
        runner.flush(place.output)
        place.sample = 0


def _feed(model: Model, read: Reader, num_samples: list[int], tap: bool, keeper: Keeper) -> Output:
    settings, seconds, place = model.settings, sum(num_samples) / model.sampling_frequency, keeper.place
    if not (settings.causal or keeper.looks):
        place.output.warnings += join_offline(model, read, num_samples)
    runner = Runner(model)
    runner.loops = _loops(model, tap, keeper)
    count = 1 + isinstance(runner.loops[0], FirstLook | SecondLook)
    if count > 1:
        runner.across = None  # the whole recording is checked at the end
    with closing(Bar(1 + (count - 1) * SECOND_SHARE, bool(settings.progress_bar))) as bar:
        if not place.look:
            _look(runner, read, num_samples, keeper, bar.show)
        if count > 1 and not place.look:
            first, old = [loop for loop in runner.loops if isinstance(loop, FirstLook)], place.output
            for loop in first:
                loop.finish()
            runner.loops, model.received, model.origin = [*map(SecondLook, first)], 0, 0
            output = Output(bad_channels=old.bad_channels, mains_hz=old.mains_hz, warnings=old.warnings)
            place = keeper.place = Place(1, output=output)
        if count > 1:
            _look(runner, read, num_samples, keeper, lambda done: bar.show(1 + SECOND_SHARE * done))
            for look in runner.loops:
                look.finish() if isinstance(look, SecondLook) else None
    output = place.output
    if count > 1 and output.spikes:
        spikes = output.all_spikes()
        for index, look in enumerate(runner.loops):
            for pair in look.joined.items() if isinstance(look, SecondLook) else ():
                gone, into = model.unit_ids(index, pair).tolist()
                spikes["unit_id"][spikes["unit_id"] == gone] = into
                output.events.append(Event("merge", sum(num_samples) - 1, gone, into))
        if across.is_needed(model):
            across.check_recording(model, spikes)
        _, rows, counts = np.unique(spikes["unit_id"], return_inverse=True, return_counts=True)
        kept = np.isin(spikes["unit_id"], model.units()["unit_id"])  # the others are of too low a quality
        if settings.min_quality != "noise":
            kept &= counts[rows] >= FEWEST_SPIKES * min(seconds / LONG_S, 1.0)
        output.spikes = [spikes[kept]] if kept.any() else []
        output.inputs = [item for item, keep in zip(output.inputs, kept) if keep]
    model.events = output.events[-EVENTS_KEPT:]
    return output


def sort_recording(
    model: Model, read: Reader, num_samples: list[int], channel_names: Sequence[Any], folder: Path | None = None
) -> Result:
    output = feed_recording(model, read, num_samples, folder=folder)
    output.clipped = clipped_in_recording(read, num_samples, model.sampling_frequency)
    messages = warn_of(output, channel_names)
    result = _result_of(model, num_samples, output, messages)
    counts = note_unexplained(model, result, read, bool(output.mains_hz))
    doubts = doubt_map(model, read, num_samples, channel_names)
    for message in doubts + explain(model, result, read) + explain_unexplained(model, result, counts):
        result.warnings.append(message)
        warnings.warn(message, stacklevel=2)
    return result


def _result_of(model: Model, num_samples: list[int], output: Output, warnings: list[str]) -> Result:
    """Divide into segments the ``output`` of a model that took them one after another."""
    starts = np.cumsum([0, *num_samples[:-1]])

    def locate(sample: Array) -> tuple[Array, Array]:
        segment = np.searchsorted(starts, sample, side="right") - 1
        return segment, sample - starts[segment]

    found = output.all_spikes()
    spikes = np.empty(len(found), RECORD)
    spikes[list(SPIKE.names or ())] = found
    spikes["segment_index"], spikes["sample_index"] = locate(found["sample_index"])
    units = model.units(ended=True)
    events = np.array([(*locate(np.array(sample)), kind, *ids) for kind, sample, *ids in output.events], EVENT)
    gaps = np.zeros(len(output.gaps), gap_dtype(units))
    for row, (group, start, stop) in enumerate(sorted(output.gaps, key=lambda gap: (gap[1], gap[0]))):
        segment, first = locate(np.array(start))
        gaps[row] = segment, model.groups[group].label, first, first + stop - start
    units = units[np.isin(units["unit_id"], spikes["unit_id"])]
    points = [(*map(int, locate(np.array(sample))), *point) for sample, *point in output.motion]
    firsts, motion = [0] * len(num_samples), model.motion(points)  # type: ignore[arg-type]
    return Result(model.sampling_frequency, num_samples, spikes, units, events, gaps, warnings, firsts, motion)
