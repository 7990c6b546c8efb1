"""Feeds a model with a recording that is all at hand."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._simd import Array
from ..presets.adaptive import Adaptive
from ..presets.parts import Event
from ..storage.container import PathLike
from ..storage.result import EVENT, RECORD, SPIKE, Result, gap_dtype
from .channel_map import doubt_map
from .diagnosis import explain, explain_unexplained
from .excerpts import Reader
from .joining import join_offline
from .live.schedule import live_loop
from .looks import SecondLook, looks
from .loop import Loop
from .model import Model
from .online import EVENTS_KEPT
from .runner import Output, Runner, warn_of
from .spool import Spool
from .unexplained import note_unexplained

#: A second look at a recording this long leaves out the units to which it gives fewer spikes than this.
LONG_S, FEWEST_SPIKES = 60.0, 12
PROGRESS_DELAY_S, SECOND_SHARE = 2.0, 0.25  # the second look takes about this share of the first's time


def feed_recording(
    model: Model, read: Reader, num_samples: list[int], tap: bool = False, folder: PathLike | None = None
) -> Output:
    """Run the model over the segments. A second look's features are kept in ``folder`` meanwhile."""
    with closing(Spool(folder)) as spool:
        return _feed(model, read, num_samples, tap, spool)


def _feed(model: Model, read: Reader, num_samples: list[int], tap: bool, spool: Spool) -> Output:
    settings, seconds = model.settings, sum(num_samples) / model.sampling_frequency
    joined = [] if settings.causal else join_offline(model, read, num_samples)
    pairs, count = list(zip(model.engines, model.contexts(tap))), 1
    passes: Iterable[Sequence[Loop]] = [[live_loop(*pair) for pair in pairs]]
    if settings.preset == "adaptive" and settings.learn and not settings.causal:
        both = (
            looks(engine, replace(context, at_hand=True), spool)
            for engine, context in pairs
            if isinstance(engine, Adaptive)
        )
        passes, count = zip(*both, strict=True), 2
    runner = Runner(model)
    output = Output(warnings=joined)
    style = "{l_bar}{bar}| {elapsed}<{remaining}"
    hidden = not settings.progress_bar
    with tqdm(
        desc="nss",
        total=(1 + (count - 1) * SECOND_SHARE) * sum(num_samples),
        delay=PROGRESS_DELAY_S,
        disable=hidden,
        bar_format=style,
    ) as bar:
        for weight, runner.loops in zip((1, SECOND_SHARE, 0), map(list, passes)):
            model.received = model.origin = 0
            output = Output(bad_channels=output.bad_channels, mains_hz=output.mains_hz, warnings=output.warnings)
            for segment, length in enumerate(num_samples):
                with closing(runner.feed_all(partial(read, segment), length, output)) as progress:
                    for samples in progress:
                        bar.update(weight * samples)
                runner.flush(output)
    if count > 1 and output.spikes:
        spikes = output.all_spikes()
        for index, loop in enumerate(runner.loops):
            for pair in loop.joined.items() if isinstance(loop, SecondLook) else ():
                gone, into = model.unit_ids(index, pair).tolist()
                spikes["unit_id"][spikes["unit_id"] == gone] = into
                output.events.append(Event("merge", sum(num_samples) - 1, gone, into))
        _, rows, counts = np.unique(spikes["unit_id"], return_inverse=True, return_counts=True)
        kept = np.isin(spikes["unit_id"], model.units()["unit_id"])  # the others are of too low a quality
        kept &= counts[rows] >= (FEWEST_SPIKES if seconds > LONG_S and settings.min_quality != "noise" else 1)
        output.spikes = [spikes[kept]] if kept.any() else []
        output.inputs = [item for item, keep in zip(output.inputs, kept) if keep]
    model.events = output.events[-EVENTS_KEPT:]
    return output


def sort_recording(
    model: Model, read: Reader, num_samples: list[int], channel_names: Sequence[Any], folder: PathLike | None = None
) -> Result:
    output = feed_recording(model, read, num_samples, folder=folder)
    messages = warn_of(output, channel_names)
    result = _result_of(model, num_samples, output, messages)
    counts = note_unexplained(model, result, read)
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
