"""Hands each chunk to every group's loop, and joins what comes back."""

import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._simd import Array
from .._threads import ahead, share
from ..frontend.conditioner import Signal
from ..learning.quality import Verdict
from ..presets.parts import Event, Outcome
from ..storage.result import SPIKE
from .gain import admitted
from .joining import surveyed
from .model import Model

PIECE_VALUES = 1 << 21  # a long chunk is taken in pieces, which bounds memory and the wait for Ctrl-C
THREADED_VALUES = 1 << 15  # a smaller piece takes less time than waking a thread
#: A recording at hand is taken in batches of at most this size. A second thread reads and filters AHEAD of them.
BATCH_VALUES, BATCH_SAMPLES, AHEAD = 1 << 23, 1 << 17, 6
EDGE_S = 5e-3  # the filters need this long at each end of a stream, which is not worth calling a gap


@dataclass
class Output:
    """In terms of the recording's samples and channels, and the sorting's unit ids."""

    spikes: list[Array] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    gaps: list[tuple[int, int, int]] = field(default_factory=list)  # group, start, stop
    bad_channels: list[tuple[int, str]] = field(default_factory=list)
    motion: list[tuple[int, int, Array]] = field(default_factory=list)  # sample, group, displacement at its knots
    verdicts: list[tuple[int, int, Verdict]] = field(default_factory=list)  # that changed: sample, unit, verdict
    mains_hz: set[int] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)  # of contacts that were joined
    inputs: list[tuple[int, int, Array]] = field(default_factory=list)  # if tapped: group, network, input

    def all_spikes(self) -> Array:
        return np.concatenate(self.spikes) if self.spikes else np.zeros(0, SPIKE)


def describe_faults(output: Output, names: Sequence[Any] | None = None) -> list[str]:
    """A sentence for contacts that were joined, for each bad channel, by its name or else its index, and for hum."""
    faults = [
        f"Channel {channel if names is None else names[channel]} is {fault}; the other channels were sorted without it."
        for channel, fault in dict.fromkeys((channel, fault) for channel, fault in output.bad_channels)
    ]
    hum = "Mains hum at {} Hz was found, and cancelled with its harmonics. Check the rig's grounding."
    return output.warnings + faults + [hum.format(hz) for hz in sorted(output.mains_hz)]


def warn_of(output: Output, names: Sequence[Any] | None = None) -> list[str]:
    messages = describe_faults(output, names)
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return messages


class Filtered(NamedTuple):
    groups: list[tuple[Signal, int]]  # as each loop's ``filter`` gave it
    received: int  # samples so far


class Runner:
    def __init__(self, model: Model) -> None:
        self.model, self.threads = model, model.settings.num_threads
        self._arrange()

    def _arrange(self) -> None:
        model = self.model
        self.groups, self.loops = model.groups, model.loops
        self._columns = [_columns(group.channels) for group in model.groups]
        self.piece = max(1, PIECE_VALUES // max(len(group.channels) for group in model.groups))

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
        for start in range(0, len(samples), self.piece):
            piece = samples[start : start + self.piece]
            threads = self.threads if piece.size >= THREADED_VALUES else 1
            self._label(self._filter(piece, threads, output), threads, output)

    def feed_all(self, read: Callable[[int, int], Any], length: int, output: Output) -> Generator[int, None, None]:
        """Feed what the loops need of samples 0..length, which ``read(start, stop)`` gives. Yields the progress."""
        step, done = min(BATCH_SAMPLES, max(1, BATCH_VALUES // self.model.num_channels)), 0

        def batch(span: tuple[int, int]) -> Filtered:
            return self._filter(self.checked(read(*span)), max(self.threads // 2, 1), output)

        needed = share(lambda loop: loop.stretches(length), self.loops, self.threads)
        for first, last in _united([*(stretch for own in needed for stretch in own), (length, length)]):
            if first > done:
                self._seek(first)
            spans = [(start, min(start + step, last)) for start in range(first, last, step)]
            with closing(ahead(batch, spans, AHEAD * (self.threads > 1))) as batches:
                for (_, stop), filtered in zip(spans, batches):
                    self._label(filtered, self.threads, output)
                    yield stop - done
                    done = stop
        yield length - done

    def _seek(self, sample: int) -> None:
        self.model.received, self.model.intake.tail = self.model.origin + sample, None
        for loop in self.loops:
            loop.seek(sample)

    def flush(self, output: Output) -> None:
        model = self.model
        self._label(self._filter(np.zeros((0, model.num_channels), np.float32), 1, output, last=True), 1, output)
        self._join(share(lambda loop: loop.flush(), self.loops, self.threads), model.received, output)
        model.origin, model.offsets = model.received, None

    def _filter(self, samples: Array, threads: int, output: Output, last: bool = False) -> Filtered:
        self.model.received += len(samples)
        samples = admitted(self.model, self._narrowed(samples) if len(samples) else samples, last)
        samples = surveyed(self.model, samples, last, output.warnings)
        if self.groups is not self.model.groups:  # only before the first samples have been let through
            self._arrange()
        groups = range(len(self.loops) if len(samples) else 0)
        signals = share(lambda i: self.loops[i].filter(samples[:, self._columns[i]]), groups, threads)
        return Filtered(signals, self.model.received)

    def _label(self, filtered: Filtered, threads: int, output: Output) -> None:
        outcomes = share(lambda i: self.loops[i].feed(*filtered.groups[i]), range(len(filtered.groups)), threads)
        self._join(outcomes, filtered.received, output)

    def _narrowed(self, samples: Array) -> Array:
        """Take the first frame from wide types, whose offset could use up all of float32's precision."""
        model = self.model
        if model.offsets is None:
            wide = samples.dtype.itemsize > (4 if samples.dtype.kind == "f" else 2)
            model.offsets = np.nan_to_num(samples[0].astype(np.float64), posinf=0, neginf=0) if wide else np.zeros(0)
        return samples - model.offsets if len(model.offsets) else samples

    def _join(self, outcomes: list[Outcome], received: int, output: Output) -> None:
        model, found, events, inputs = self.model, [], [], []
        length, edge = received - model.origin, EDGE_S * model.sampling_frequency
        for index, outcome in enumerate(outcomes):
            if len(outcome.spikes):
                outcome.spikes["unit"] = outcome.spikes["unit"] * len(outcomes) + index
                found.append(outcome.spikes)
                inputs += [(index, *item) for item in outcome.inputs]
            for kind, sample, *units in outcome.events:
                events.append(Event(kind, model.origin + sample, *model.unit_ids(index, units).tolist()))
            for sample, displacement in outcome.motion:
                output.motion.append((model.origin + min(sample, length - 1), index, displacement))
            for sample, unit, verdict in outcome.verdicts:
                output.verdicts.append((model.origin + sample, int(model.unit_ids(index, unit)), verdict))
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
