"""Feeds a model with a recording that is all at hand: in two passes if it learns, and otherwise as a stream."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.threads import share
from ...frontend.excerpts import Reader
from ...presets.adaptive import Adaptive
from ...presets.labeller import Labeller
from ...presets.parts import Event
from .. import across_groups
from ..grouping import join_offline
from ..model import MAX_EVENTS, Model
from ..online.schedule import stream_schedule
from ..output import Output
from ..runner import Runner
from ..schedule import Schedule
from .checkpointing import Checkpointer, SortProgress
from .first_pass import FirstPass
from .progress import Bar
from .room import check_room
from .second_pass import SecondPass
from .workers import DividedPass

#: A unit is left out if the second pass gives it fewer spikes than this.
MIN_UNIT_SPIKES = 12
#: In a recording that is shorter than this, fewer will do in proportion.
FULL_LENGTH_S = 60.0
#: For the progress bar: the second pass takes about this share of the first's time.
SECOND_PASS_SHARE = 0.25
#: Relabelling takes about this share of the second pass.
RELABELLING_SHARE = 0.6

#: Is given the share of the work that is done.
ShowProgress = Callable[[float], None]


class Cleaning(NamedTuple):
    """What is done to the signal before it is sorted."""

    description: Mapping[str, Any]  # by which a resumed sort knows that it is the same
    around: Callable[[Reader], Reader]
    warnings: Sequence[str] = ()


NO_CLEANING = Cleaning({}, lambda read: read)


def feed_recording(
    model: Model,
    read: Reader,
    num_samples: list[int],
    tap: bool = False,
    folder: Path | None = None,
    cleaning: Cleaning = NO_CLEANING,
) -> Output:
    """Run the model over the segments. With a ``folder``, the run is saved there as it goes, or goes on from there."""
    settings = model.settings
    checkpointer = Checkpointer(folder, model, read, num_samples, cleaning.description)
    read = cleaning.around(checkpointer.reader if folder else read)
    with closing(checkpointer.spool):
        if not settings.causal and not checkpointer.has_resumed:
            checkpointer.progress.output.warnings += join_offline(model, read, num_samples)
        if settings.preset == "adaptive" and settings.learn and not settings.causal:
            _feed_twice(model, read, num_samples, tap, checkpointer)
        else:
            _feed_once(model, read, num_samples, tap, checkpointer)
    checkpointer.note_source()
    output = checkpointer.progress.output
    model.events = output.events[-MAX_EVENTS:]
    return output


def _feed_once(model: Model, read: Reader, num_samples: list[int], tap: bool, checkpointer: Checkpointer) -> None:
    """A causal run is labelled just as a live one. Otherwise the groups are fed one by one, which threads can share."""
    schedules = None
    if tap or not model.settings.causal:
        schedules = [stream_schedule(*pair) for pair in zip(model.engines, model.contexts(tap))]
    with closing(Bar(1, bool(model.settings.progress_bar))) as bar:
        _feed_segments(Runner(model, schedules=schedules), read, num_samples, checkpointer, bar.show)


def _feed_twice(model: Model, read: Reader, num_samples: list[int], tap: bool, checkpointer: Checkpointer) -> None:
    runner = Runner(model, schedules=_passes(model, tap, checkpointer))
    runner.group_check = None  # the whole recording is checked at the end
    with closing(Bar(1 + SECOND_PASS_SHARE, bool(model.settings.progress_bar))) as bar:
        if not checkpointer.progress.is_second_pass:
            _first_pass(runner, read, num_samples, checkpointer, bar.show)
            _begin_second_pass(runner, checkpointer)

        def show(start: float, width: float, done: float) -> None:
            bar.show(1 + SECOND_PASS_SHARE * (start + width * done))

        passes = [schedule for schedule in runner.schedules if isinstance(schedule, SecondPass)]
        while any(share(SecondPass.relabel_some, passes, runner.threads)):
            show(0, RELABELLING_SHARE, passes[0].tried_share)
            if checkpointer.is_due():
                checkpointer.save(passes)
        _feed_segments(runner, read, num_samples, checkpointer, partial(show, RELABELLING_SHARE, 1 - RELABELLING_SHARE))
        for second_pass in passes:
            second_pass.finish()
    _keep_final_units(model, passes, sum(num_samples), checkpointer.progress.output)


def _passes(model: Model, tap: bool, checkpointer: Checkpointer) -> list[Schedule]:
    passes: list[Schedule] = []
    for engine, context in zip(model.engines, model.contexts(tap)):
        assert isinstance(engine, Adaptive)
        first = FirstPass(engine, replace(context, at_hand=True), checkpointer.spool.put)
        if checkpointer.has_resumed:
            passes.append(checkpointer.restore(first, context.index))
        else:
            engine.labeller = Labeller.at_rest(len(context.group.channels))
            passes.append(first)
    return passes


def _first_pass(
    runner: Runner, read: Reader, num_samples: list[int], checkpointer: Checkpointer, show: ShowProgress
) -> None:
    model = runner.model
    progress = checkpointer.progress
    seconds_left = (sum(num_samples[progress.segment :]) - progress.sample) / model.sampling_frequency
    check_room(checkpointer.folder, seconds_left * model.num_channels)
    with closing(DividedPass(runner, seconds_left)) as divided:
        divided.start()
        _feed_segments(runner, read, num_samples, checkpointer, show, divided.gathered)
        divided.gathered(finish=True)


def _feed_segments(
    runner: Runner,
    read: Reader,
    num_samples: list[int],
    checkpointer: Checkpointer,
    show: ShowProgress,
    gather: Callable[[], Sequence[Schedule]] | None = None,
) -> None:
    """Go on from the checkpointer's progress. ``gather`` gives the schedules to save, if they are not the runner's."""
    progress = checkpointer.progress
    total = max(sum(num_samples), 1)
    for segment in range(progress.segment, len(num_samples)):
        progress.segment = segment
        earlier = sum(num_samples[:segment])
        steps = runner.feed_all(
            partial(read, segment), num_samples[segment], progress.output, progress.sample, checkpointer.is_due
        )
        with closing(steps):
            for sample, is_at_rest in steps:
                progress.sample = sample
                show((earlier + sample) / total)
                if is_at_rest and checkpointer.is_due():
                    checkpointer.save(gather() if gather else runner.schedules)
        runner.flush(progress.output)
        progress.sample = 0


def _begin_second_pass(runner: Runner, checkpointer: Checkpointer) -> None:
    firsts = [schedule for schedule in runner.schedules if isinstance(schedule, FirstPass)]
    runner.schedules = [SecondPass(first, checkpointer.spool) for first in firsts]
    runner.model.received = 0
    runner.model.origin = 0
    old = checkpointer.progress.output
    output = Output(mains_hz=old.mains_hz, warnings=old.warnings)
    checkpointer.progress = SortProgress(is_second_pass=True, output=output)


def _keep_final_units(model: Model, passes: list[SecondPass], length: int, output: Output) -> None:
    """Give joined units their spikes, and drop those of units that are too poor or too rare."""
    if not output.spikes:
        return
    spikes = output.all_spikes()
    for index, second in enumerate(passes):
        for pair in second.joined.items():
            gone_id, kept_id = model.unit_ids(index, pair).tolist()
            spikes["unit_id"][spikes["unit_id"] == gone_id] = kept_id
            output.events.append(Event("merge", length - 1, gone_id, kept_id))
    if across_groups.is_needed(model):
        across_groups.check_recording(model, spikes)

    is_kept = np.isin(spikes["unit_id"], model.units()["unit_id"])
    if model.settings.min_quality != "noise":
        _, units, counts = np.unique(spikes["unit_id"], return_inverse=True, return_counts=True)
        is_kept &= counts[units] >= MIN_UNIT_SPIKES * min(length / model.sampling_frequency / FULL_LENGTH_S, 1.0)
    output.spikes = [spikes[is_kept]] if is_kept.any() else []
    output.inputs = [item for item, keep in zip(output.inputs, is_kept) if keep]
