"""Hands each chunk to every group's loop, and joins what comes back."""

import sys
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Array
from .._kernels.threads import ahead, share
from ..frontend.conditioner import Signal
from ..frontend.dropouts import mended
from ..presets.parts import Event, GroupOutput
from ..storage.container import PathLike
from ..storage.result import SPIKE
from . import across_groups as across
from .clipping_monitor import StreamWatch
from .grouping import Survey
from .model import Model
from .online.batch import Gang
from .online.schedule import Frozen
from .output import Output
from .process.parent import SILENCE_S, LearnerProcess
from .rescaling import admitted

PIECE_VALUES = 1 << 21  # a long chunk is taken in pieces, which bounds memory and the wait for Ctrl-C
THREADED_VALUES = 1 << 15  # a smaller piece takes less time than waking a thread
#: A recording at hand is taken in batches of at most this size. A second thread reads and filters AHEAD of them.
BATCH_VALUES, BATCH_SAMPLES, AHEAD = 1 << 23, 1 << 17, 6
EDGE_S = 5e-3  # the filters need this long at each end of a stream, which is not worth calling a gap


class Filtered(NamedTuple):
    groups: list[tuple[Signal, int]]  # as each loop's ``filter`` gave it
    received: int  # samples so far


class Runner:
    def __init__(self, model: Model, learner: LearnerProcess | None = None) -> None:
        """With a ``learner``, the model learns in that process."""
        self.model, self.threads, self.learner, self.patience_s = model, model.settings.num_threads, learner, np.inf
        self._survey = Survey(model)
        self._clipping = StreamWatch(model.sampling_frequency, model.num_channels)
        self._arrange()

    def _arrange(self) -> None:
        model = self.model
        self.groups, self.loops = model.groups, model.loops
        self._gang: Gang | None = None
        adaptive = [loop for loop in self.loops if isinstance(loop, Frozen)]
        self._ganged = adaptive if model.settings.backend == "host" else []
        self.wait_up_to(self.patience_s)
        if self.learner:
            self.learner.take_on(model)
        self._columns = [_columns(group.channels) for group in model.groups]
        self.across = across.StreamCheck(model) if across.is_needed(model) else None
        self.piece = max(1, PIECE_VALUES // max(len(group.channels) for group in model.groups))

    def wait_up_to(self, seconds: float) -> None:
        """How long after its start work in the background is waited for. A learner on a thread always is."""
        self.patience_s = seconds
        for loop in self.loops:
            loop.is_prompt = not seconds
        if self.learner:
            self.learner.patience_s = min(seconds, SILENCE_S)

    def checked(self, chunk: Any) -> Array:
        """``chunk`` as an array (samples, channels), or a ValueError."""
        samples, channels = np.asarray(chunk), self.model.num_channels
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
            count, known = min(self.piece, self._until_check(self.model.received)), len(output.spikes)
            self._feed_piece(self._admit(samples[:count], output, ahead=True), output)
            self._curate(output, known, self.model.received)
            samples = samples[count:]
        if self.learner and self.learner.news:
            output.warnings += self.learner.take_news()

    def _until_check(self, received: int) -> int:
        """Samples until the units are next checked across the groups."""
        return self.across.period - received % self.across.period if self.across else sys.maxsize

    def _curate(self, output: Output, known: int, received: int | None = None) -> None:
        """Across the groups: the spikes of ``output`` beyond its first ``known`` arrays, from so many samples."""
        if not self.across:
            return
        if len(output.spikes) > known:
            self.across.let_through(output, known)
        if received and received % self.across.period == 0:
            self.across.check(received - 1, output)

    def _feed_piece(self, piece: Array, output: Output) -> None:
        if not self._ganged:
            threads = self.threads if piece.size >= THREADED_VALUES else 1
            self._label(self._filter(piece, threads), threads, output)
            return
        gang = self._gang = self._gang or Gang(self._ganged, self.model.num_channels, self.model.origin)
        gang.feed(piece, found := list[Array]())
        for spikes in found if self.model.adopted_ids is not None else ():
            spikes["unit_id"] = self.model.ids_of(spikes["unit_id"])
        output.spikes += found
        if gang.outcomes:
            self._join(gang.outcomes, self.model.received, output)
            gang.outcomes.clear()

    def save(self, path: PathLike) -> None:
        """Write the whole state, once the learner has caught up."""
        self._release(Output())  # which holds nothing but gaps
        self.model.save(path)

    def save_later(self, path: PathLike) -> Callable[[], None]:
        """Save what the model knows, at no cost to the labels. What this returns is to be called on another thread."""
        model = self.model
        if self.learner:
            return partial(self.learner.save_later, model, path)
        if model.settings.preset == "adaptive" and not model.settings.learn:
            return lambda: model.at_rest().save(path)
        self._release(Output())
        return model.save_later(path)

    def _release(self, output: Output) -> None:
        if gang := self._gang:
            self._gang = None
            gang.release()
            self._join(gang.outcomes, self.model.received, output)

    def feed_all(
        self,
        read: Callable[[int, int], Any],
        length: int,
        output: Output,
        done: int = 0,
        pause: Callable[[], bool] = lambda: False,
    ) -> Generator[tuple[int, bool], None, None]:
        """Feed what the loops need of the samples from ``done`` to ``length``, which ``read(start, stop)`` gives.

        Yields how far it has come, and whether it is at rest, with no sample filtered ahead. ``pause`` asks for that.
        """
        self._release(output)
        step = min(BATCH_SAMPLES, max(1, BATCH_VALUES // self.model.num_channels))

        def batch(span: tuple[int, int]) -> tuple[int, Filtered]:
            samples = self._admit(self.checked(read(*span)), output)
            return span[1], self._filter(samples, max(self.threads // 2, 1))

        def leg(first: int, last: int) -> Iterator[tuple[int, int]]:
            while first < last:
                stop = min(first + min(step, self._until_check(self.model.origin + first)), last)
                yield first, stop
                if pause():
                    return
                first = stop

        needed = (stretch for loop in self.loops for stretch in loop.stretches(length))
        for first, last in _united([*needed, (length, length)]):
            if first > done:
                self._seek(done := first)
            while done < last:
                with closing(ahead(batch, leg(done, last), AHEAD * (self.threads > 1))) as batches:
                    for done, filtered in batches:  # noqa: B020
                        known = len(output.spikes)
                        self._label(filtered, self.threads, output)
                        self._curate(output, known, filtered.received)
                        yield done, False
                yield done, True

    def _seek(self, sample: int) -> None:
        self.model.received = self.model.origin + sample
        self.model.intake.tail = self.model.intake.recent = None
        for loop in self.loops:
            loop.seek(sample)

    def flush(self, output: Output) -> None:
        model = self.model
        rest = self._admit(np.zeros((0, model.num_channels), np.float32), output, last=True)
        known = len(output.spikes)
        self._release(output)
        self._label(self._filter(rest, 1), 1, output)
        self._join(dict(enumerate(share(lambda loop: loop.flush(), self.loops, self.threads))), model.received, output)
        self._curate(output, known)
        model.origin, model.offsets, model.intake.recent = model.received, None, None

    def _admit(self, samples: Array, output: Output, last: bool = False, ahead: bool = False) -> Array:
        """The samples that the loops are to get now."""
        self.model.received += len(samples)
        if len(samples) and self.model.settings.preset == "adaptive":
            samples, self.model.intake.recent = mended(samples, self.model.intake.recent)
        samples = admitted(self.model, self._narrowed(samples) if len(samples) else samples, last)
        samples = self._survey.let_through(samples, last, output.warnings, ahead)
        if self.groups is not self.model.groups:  # only before there are units
            self._arrange()
        return samples

    def _filter(self, samples: Array, threads: int) -> Filtered:
        groups = range(len(self.loops) if len(samples) else 0)
        signals = share(lambda i: self.loops[i].filter(samples[:, self._columns[i]]), groups, threads)
        return Filtered(signals, self.model.received)

    def _label(self, filtered: Filtered, threads: int, output: Output) -> None:
        outcomes = share(lambda i: self.loops[i].feed(*filtered.groups[i]), range(len(filtered.groups)), threads)
        self._join(dict(enumerate(outcomes)), filtered.received, output)

    def _narrowed(self, samples: Array) -> Array:
        """Take the first frame from wide types, whose offset could use up all of float32's precision."""
        model = self.model
        if model.offsets is None:
            wide = samples.dtype.itemsize > (4 if samples.dtype.kind == "f" else 2)
            model.offsets = np.nan_to_num(samples[0].astype(np.float64), posinf=0, neginf=0) if wide else np.zeros(0)
        return samples - model.offsets if len(model.offsets) else samples

    def _join(self, outcomes: Mapping[int, GroupOutput], received: int, output: Output) -> None:
        model, found, events, inputs = self.model, [], [], []
        length, edge = received - model.origin, EDGE_S * model.sampling_frequency
        for index, outcome in sorted(outcomes.items()):
            if len(outcome.spikes):
                outcome.spikes["unit"] = model.ids_of(outcome.spikes["unit"] * len(model.groups) + index)
                found.append(outcome.spikes)
                inputs += [(index, *item) for item in outcome.inputs]
            for kind, sample, *units in outcome.events:
                events.append(Event(kind, model.origin + sample, *(model.unit_id(index, unit) for unit in units)))
            for sample, displacement in (
                outcome.motion if model.intake.unsurveyed is None else ()
            ):  # or the groups may change
                output.motion.append((model.origin + min(sample, length - 1), index, displacement))
            for sample, unit, verdict in outcome.verdicts:
                unit_id = model.unit_id(index, unit)
                output.verdicts.append((model.origin + sample, unit_id, model.doubted(unit_id, verdict)))
            for sample, factor in outcome.gain_steps:
                output.gain_steps.append(((model.origin + sample) / model.sampling_frequency, factor))
            for start, stop in outcome.gaps:
                if stop > edge and start < length - edge:
                    output.gaps.append((index, model.origin + start, model.origin + min(stop, length)))
            if outcome.mains_hz:
                output.mains_hz.add(outcome.mains_hz)
            output.bad_channels += [(int(model.groups[index].channels[c]), fault) for c, fault in outcome.bad_channels]
        output.events += sorted(events, key=lambda event: event.sample_index)
        if found:
            joined = np.concatenate(found)
            order = np.argsort(joined["time"], kind="stable")
            joined, spikes = joined[order], np.empty(len(joined), SPIKE)
            spikes["sample_index"] = model.origin + np.clip(np.rint(joined["time"]), 0, length - 1)
            spikes["unit_id"], spikes["amplitude"] = joined["unit"], joined["amplitude"]
            spikes["network_spikes"] = joined["cost"]
            output.spikes.append(spikes)
            output.inputs += [inputs[row] for row in order] if inputs else []


def _united(stretches: list[tuple[int, int]]) -> list[tuple[int, int]]:
    united: list[tuple[int, int]] = []
    for start, stop in sorted(stretches):
        if united and start <= united[-1][1]:
            start, stop = united[-1][0], max(stop, united.pop()[1])
        united.append((start, stop))
    return united


def _columns(channels: Array) -> slice | Array:
    """A slice where one will do, because it copies nothing."""
    return slice(channels[0], channels[-1] + 1) if (np.diff(channels) == 1).all() else channels
