"""Hands each chunk to the groups, and joins what comes back. Every way of sorting a signal goes through here."""

import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Array
from .._kernels.threads import ahead, share
from ..frontend.conditioner import Signal
from ..frontend.dropouts import mended
from ..storage.container import PathLike
from . import across_groups
from .clipping_monitor import ClippingMonitor
from .grouping import Survey
from .joining import EDGE_S, join_outputs
from .model import Model
from .online.batch import BatchRunner
from .online.schedule import StreamSchedule
from .output import Output
from .process.parent import MAX_SILENCE_S, LearnerProcess
from .rescaling import on_the_models_scale
from .saved_ids import ImplantCheck
from .schedule import Schedule

#: A long chunk is taken in pieces of this many values, which bounds memory and the wait for Ctrl-C.
PIECE_VALUES = 1 << 21
#: A smaller piece takes less time than waking a thread.
MIN_THREADED_VALUES = 1 << 15
#: A recording at hand is read this many values at a time, at most.
READ_VALUES = 1 << 23
#: It is also read this many samples at a time, at most.
READ_SAMPLES = 1 << 17
#: A second thread reads and filters this many such pieces ahead.
PIECES_AHEAD = 6

#: Gives the samples from a start to a stop.
Read = Callable[[int, int], Any]


class Filtered(NamedTuple):
    groups: list[tuple[Signal, int]]  # as each schedule's ``filter`` gave it
    received: int  # samples so far


class Runner:
    """A stream of the adaptive preset is labelled by a ``BatchRunner``. Otherwise each schedule is fed on its own.

    With a ``learner``, the model learns in that process. With ``schedules``, those are used in place of the model's.
    """

    def __init__(
        self, model: Model, learner: LearnerProcess | None = None, schedules: list[Schedule] | None = None
    ) -> None:
        self.model = model
        self.learner_process = learner
        self.threads = model.settings.num_threads
        self.group_threads = self.threads  # among which the groups of a recording are labelled
        self.patience_s = np.inf
        self._survey = Survey(model)
        self._clipping = ClippingMonitor(model.sampling_frequency, model.num_channels)
        self._implant = ImplantCheck()
        self._arrange(schedules)

    def _arrange(self, schedules: list[Schedule] | None = None) -> None:
        model = self.model
        self.groups = model.groups
        self.schedules = schedules or model.schedules
        self._columns = [_columns(group.channels) for group in model.groups]
        self._piece_samples = max(1, PIECE_VALUES // max(len(group.channels) for group in model.groups))
        self._batch: BatchRunner | None = None
        self._batched: list[StreamSchedule] = []
        if schedules is None and model.settings.backend == "host":
            self._batched = [schedule for schedule in self.schedules if isinstance(schedule, StreamSchedule)]
        self.group_check = across_groups.StreamCheck(model) if across_groups.is_needed(model) else None
        self.wait_up_to(self.patience_s)
        if self.learner_process:
            self.learner_process.take_on(model)

    def wait_up_to(self, seconds: float) -> None:
        """How long after its start work in the background is waited for. A learner on a thread always is."""
        self.patience_s = seconds
        for schedule in self.schedules:
            schedule.waits = bool(seconds)
        if self.learner_process:
            self.learner_process.patience_s = min(seconds, MAX_SILENCE_S)

    def checked(self, chunk: Any) -> Array:
        """``chunk`` as an array (samples, channels), or a ValueError."""
        samples = np.asarray(chunk)
        channels = self.model.num_channels
        if samples.dtype.kind not in "iuf":
            raise ValueError(f"A chunk must hold integers or floats, not {samples.dtype}.")
        if samples.ndim == 1 and channels == 1:
            return samples[:, None]
        if samples.ndim != 2 or samples.shape[1] != channels:
            advice = " It looks transposed: pass chunk.T." if samples.ndim == 2 and len(samples) == channels else ""
            raise ValueError(f"A chunk must have shape (samples, {channels} channels), not {samples.shape}.{advice}")
        return samples

    def feed(self, samples: Array, output: Output) -> None:
        """Take a chunk of a stream."""
        output.clipped += self._clipping.take(samples)
        while len(samples):
            count = min(self._piece_samples, self._samples_until_check(self.model.received))
            self._label_piece(self._admit(samples[:count], output, surveys_meanwhile=True), output)
            samples = samples[count:]
        if output.implant_log_ratios:
            output.warnings += self._implant.take(output.implant_log_ratios, self.model)
        if self.learner_process and self.learner_process.warnings:
            output.warnings += self.learner_process.collect_warnings()

    def feed_all(
        self, read: Read, length: int, output: Output, done: int = 0, wants_rest: Callable[[], bool] = lambda: False
    ) -> Generator[tuple[int, bool], None, None]:
        """Feed what the schedules need of the samples from ``done`` to ``length``, which are all at hand.

        Yields how far it has come, and whether it is at rest, so that its state can be saved.
        """
        self._release_batch(output)
        needed = [stretch for schedule in self.schedules for stretch in schedule.stretches(length)]
        for start, stop in _united([*needed, (length, length)]):
            if start > done:
                done = start
                self._seek(start)
            while done < stop:
                spans = self._spans(done, stop, wants_rest)
                with closing(self._label_spans(read, spans, output)) as progress:
                    for done in progress:
                        yield done, False
                self._release_batch(output)
                yield done, True

    def flush(self, output: Output) -> None:
        """Decide what is left. The stream may go on, as after a pause."""
        model = self.model
        rest = self._admit(np.zeros((0, model.num_channels), np.float32), output, last=True)
        num_known = len(output.spikes)
        self._release_batch(output)
        self._label_filtered(self._filter(rest, 1), 1, output)
        outputs = share(lambda schedule: schedule.flush(), self.schedules, self.group_threads)
        join_outputs(model, dict(enumerate(outputs)), model.received, output)
        self._check_across_groups(output, num_known)
        model.origin = model.received
        model.offsets = None
        model.intake.recent = None

    def complete_until(self) -> int:
        """Of a stream: no spike before this sample is still to come."""
        if self._batch is not None:
            return self._batch.complete_until
        return self.model.origin + min(own.sample_at(own.engine.decided_ticks) for own in self.schedules)

    def save(self, path: PathLike) -> None:
        """Write the whole state, once the learner has caught up."""
        self._release_batch(Output())  # which gets nothing but gaps
        self.model.save(path)

    def save_later(self, path: PathLike) -> Callable[[], None]:
        """Save what the model knows, at no cost to the labels. What this returns is to be called on another thread."""
        model = self.model
        if self.learner_process:
            return partial(self.learner_process.save_later, model, path)
        if model.settings.preset == "adaptive" and not model.settings.learn:
            return lambda: model.at_rest().save(path)
        self._release_batch(Output())
        return model.save_later(path)

    def _admit(self, samples: Array, output: Output, last: bool = False, surveys_meanwhile: bool = False) -> Array:
        """What comes before the filters. Returns the samples that the groups are to get now."""
        model = self.model
        model.received += len(samples)
        if len(samples):
            if model.settings.preset == "adaptive":
                samples, model.intake.recent = mended(samples, model.intake.recent)
            samples = self._without_offsets(samples)
        samples = on_the_models_scale(model, samples, last)
        samples = self._survey.let_through(samples, last, output.warnings, surveys_meanwhile)
        if self.groups is not model.groups:  # which happens only before there are units
            self._arrange()
        return samples

    def _without_offsets(self, samples: Array) -> Array:
        """Take the first frame from wide types, whose offset could use up all of float32's precision."""
        model = self.model
        if model.offsets is None:
            is_wide = samples.dtype.itemsize > (4 if samples.dtype.kind == "f" else 2)
            first_frame = np.nan_to_num(samples[0].astype(np.float64), posinf=0, neginf=0)
            model.offsets = first_frame if is_wide else np.zeros(0)
        return samples - model.offsets if len(model.offsets) else samples

    def _label_piece(self, samples: Array, output: Output) -> None:
        num_known = len(output.spikes)
        if self._batched:
            self._label_in_batch(samples, output)
        else:
            threads = self.threads if samples.size >= MIN_THREADED_VALUES else 1
            num_gaps = len(output.gaps)
            self._label_filtered(self._filter(samples, threads), threads, output)
            output.left_out += output.gaps[num_gaps:]
        self._check_across_groups(output, num_known, self.model.received)

    def _label_in_batch(self, samples: Array, output: Output) -> None:
        model = self.model
        if self._batch is None:
            self._batch = BatchRunner(self._batched, model.num_channels, model.origin)
        found = self._batch.feed(samples)
        if model.adopted_ids is not None:
            for spikes in found:
                spikes["unit_id"] = model.ids_of(spikes["unit_id"])
        output.spikes += found
        if self._batch.gap_pieces:
            edge = model.origin + EDGE_S * model.sampling_frequency
            output.left_out += [piece for piece in self._batch.gap_pieces if piece[1] > model.origin or piece[2] > edge]
            self._batch.gap_pieces.clear()
        if self._batch.outputs:
            join_outputs(model, self._batch.outputs, model.received, output)
            self._batch.outputs.clear()

    def _release_batch(self, output: Output) -> None:
        batch = self._batch
        if batch is not None:
            self._batch = None
            batch.release()
            join_outputs(self.model, batch.outputs, self.model.received, output)

    def _spans(self, start: int, stop: int, wants_rest: Callable[[], bool]) -> Iterator[tuple[int, int]]:
        most = min(READ_SAMPLES, max(1, READ_VALUES // self.model.num_channels))
        while start < stop:
            end = min(start + min(most, self._samples_until_check(self.model.origin + start)), stop)
            yield start, end
            if wants_rest():
                return
            start = end

    def _label_spans(self, read: Read, spans: Iterator[tuple[int, int]], output: Output) -> Generator[int, None, None]:
        """Yields the end of each span, once it is labelled."""
        if self._batched:
            for start, stop in spans:
                self._label_piece(self._admit(self.checked(read(start, stop)), output), output)
                yield stop
            return

        def read_and_filter(span: tuple[int, int]) -> tuple[int, Filtered]:
            samples = self._admit(self.checked(read(*span)), output)
            return span[1], self._filter(samples, max(self.threads // 2, 1))

        with closing(ahead(read_and_filter, spans, PIECES_AHEAD if self.threads > 1 else 0)) as pieces:
            for stop, filtered in pieces:
                num_known = len(output.spikes)
                self._label_filtered(filtered, self.group_threads, output)
                self._check_across_groups(output, num_known, filtered.received)
                yield stop

    def _seek(self, sample: int) -> None:
        self.model.received = self.model.origin + sample
        self.model.intake.tail = None
        self.model.intake.recent = None
        for schedule in self.schedules:
            schedule.seek(sample)

    def _filter(self, samples: Array, threads: int) -> Filtered:
        groups = range(len(self.schedules) if len(samples) else 0)
        signals = share(lambda i: self.schedules[i].filter(samples[:, self._columns[i]]), groups, threads)
        return Filtered(signals, self.model.received)

    def _label_filtered(self, filtered: Filtered, threads: int, output: Output) -> None:
        outputs = share(lambda i: self.schedules[i].feed(*filtered.groups[i]), range(len(filtered.groups)), threads)
        join_outputs(self.model, dict(enumerate(outputs)), filtered.received, output)

    def _samples_until_check(self, received: int) -> int:
        if self.group_check is None:
            return sys.maxsize
        return self.group_check.period - received % self.group_check.period

    def _check_across_groups(self, output: Output, num_known: int, received: int | None = None) -> None:
        """On the spikes of ``output`` beyond its first ``num_known`` arrays, after so many samples."""
        if self.group_check is None:
            return
        if len(output.spikes) > num_known:
            self.group_check.let_through(output, num_known)
        if received and received % self.group_check.period == 0:
            self.group_check.check(received - 1, output)


def _united(stretches: list[tuple[int, int]]) -> list[tuple[int, int]]:
    united: list[tuple[int, int]] = []
    for start, stop in sorted(stretches):
        if united and start <= united[-1][1]:
            united[-1] = united[-1][0], max(stop, united[-1][1])
        else:
            united.append((start, stop))
    return united


def _columns(channels: Array) -> slice | Array:
    """A slice where one will do, because it copies nothing."""
    return slice(channels[0], channels[-1] + 1) if (np.diff(channels) == 1).all() else channels
