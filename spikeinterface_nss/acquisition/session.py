"""One live run: turns a rig's blocks, with their gaps and restarts, into spikes in the rig's sample numbers."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..engine.model import Model
from ..engine.output import LABELLED, Output, describe_faults
from ..engine.process.parent import LearnerProcess
from ..engine.runner import Runner
from ..frontend.intake import Sampling
from ..presets.adaptive import LIVE_BLOCK_S
from ..storage.journal import NO_SEAL, RECORD, SPIKE, Seal
from ..storage.messages import verdict_fields
from ..storage.result import Origin, Result
from ..storage.ttl import Line
from .announcer import UnitAnnouncer
from .notes import Notes
from .progress import ProgressPublisher
from .publisher import Publisher
from .recorder import Recorder
from .rig_clock import RigClock
from .source import Chunk, Report
from .triggers.fit import Fit
from .triggers.pulser import Spike
from .triggers.router import TriggerRouter
from .triggers.supervisor import Supervisor
from .ttl import Lines

BRIDGED_S = 1.0  # a shorter gap is sorted as a blank stretch; after a longer one the stream starts anew
#: A source that gets this far ahead of the clock is no rig, but a file.
AHEAD_S = 0.5
#: The learner is then waited for this long, which is most of the time that a rig would have left it.
PATIENCE_S = 0.9 * LIVE_BLOCK_S
#: The user is told when the samples come this far behind the rig's clock.
LATE_S = 0.5
_RECORD_PART = RECORD[list(SPIKE.names or ())]
_STORED_PART = LABELLED[list(SPIKE.names or ())]


class Plan(NamedTuple):
    """What is known of a run before its first block."""

    params: Mapping[str, Any]
    saved: Model | None  # the one that they name, which takes too long to load once samples come
    folder: Path
    publisher: Publisher
    router: TriggerRouter
    report: Report
    learner: LearnerProcess | None
    max_age_s: float  # older spikes are not published
    blanking: Sequence[Line]
    gate: Line | None
    is_paced: bool  # the source is a rig, whose samples follow the clock


class Session:
    def __init__(self, first: Chunk, layout: tuple[Any, Any], columns: Any, sampling: Sampling, plan: Plan) -> None:
        """``columns`` are the channels to sort, or None for all."""
        self.began = time.perf_counter()
        self.origin = Origin("", time.time())
        self.channel_ids: list[Any] | None = None
        self.publisher = plan.publisher
        self.report = plan.report
        self.router = plan.router
        self.width = first.samples.shape[1]
        self.columns = slice(None) if columns is None else np.asarray(columns, int)
        channels = first.samples[:, self.columns].shape[1]
        self.model = Model.start(first.rate, channels, *layout, plan.params, sampling, plan.saved)
        self.runner = Runner(self.model, plan.learner)
        self.rate = first.rate
        self.rig_clock = RigClock(self.rate) if plan.is_paced else None
        self.start_times_s = [] if first.time_s is None else [first.time_s - first.first / self.rate]
        self.firsts = [first.first]  # of each segment, in the rig's numbers
        self.ends = [first.first]  # likewise
        self.shift = first.first  # from the model's count of samples to the rig's
        self.notes = Notes(self.model)
        self.warnings: list[str] = []
        self.counts: Counter[int] = Counter()  # spikes of each unit
        self.dropped = 0  # samples that were lost
        self.withheld = 0  # spikes that were too old
        self.max_age_s = plan.max_age_s
        self.oldest_s = 0.0  # of the published spikes, until it is reset
        self.unread: Callable[[], int] = lambda: 0  # samples that the source has beyond the last block
        self.tap: Callable[[int, int, Any], None] = lambda *_: None  # hears each block: segment, first and samples
        self.recorder = Recorder(plan.folder, self.model, self._result([], NO_SEAL), self.report)
        self.lines = Lines(plan.blanking, plan.gate, self.recorder.output, self.report)
        self.announcer = UnitAnnouncer(self.model, self.publisher, self.place)
        self.progress = ProgressPublisher(self.publisher, self.rate)
        self.supervisor = Supervisor(self.model, self.router, self.counts, self._warn)
        self.has_new_units = False  # that are not on the disk
        self.began_with_units = bool(self.model.present_ids())
        if self.began_with_units:
            self.recorder.copy_model(plan.params["model"])
        self.router.is_gate_open = self.lines.is_gate_open
        self.router.log_in(self.recorder.output, self.place)

    def place(self) -> tuple[int, int]:
        """The present segment and sample."""
        return len(self.ends) - 1, self.ends[-1]

    def take(self, block: Chunk) -> None:
        channels = self.width
        missing = block.first - self.ends[-1]
        if block.samples.shape[1] != channels or block.rate != self.rate:
            found = f"{block.samples.shape[1]} channels at {block.rate:g} Hz"
            expected = f"{channels} at {self.rate:g} Hz"
            return self.report("malformed", f"A block of {found} was skipped: the run has {expected}.")
        lead_s = (self.model.received + len(block.samples)) / self.rate - (time.perf_counter() - self.began)
        is_file = lead_s > AHEAD_S and self.max_age_s == np.inf
        patience_s = PATIENCE_S if is_file else 0.0
        if patience_s != self.runner.patience_s:
            self.runner.wait_up_to(patience_s)
        if missing < 0:
            self._flush(len(block.samples))
            self.rig_clock = self.rig_clock and RigClock(self.rate)
            self.ends.append(block.first)
            self.firsts.append(block.first)
            if self.start_times_s and block.time_s is not None:
                self.start_times_s = [*self.start_times_s, block.time_s - block.first / self.rate]
            self.report(
                "restart", f"Acquisition restarted at sample {block.first}: segment {len(self.ends) - 1} begins."
            )
        elif missing:
            self.dropped += missing
            self.report("gap", f"{missing} samples are missing from sample {self.ends[-1]} on.")
            if missing <= BRIDGED_S * self.rate:
                self._feed(np.broadcast_to(np.float32(np.nan), (missing, channels)), len(block.samples))
            else:
                self.progress.send_gap(*self.place(), block.first)
                self._flush(missing + len(block.samples))
                self.notes.gaps += [
                    (len(self.ends) - 1, group.label, self.ends[-1], block.first) for group in self.model.groups
                ]
        self.shift = block.first - self.model.received
        self.ends[-1] = block.first + len(block.samples)
        if self.rig_clock:
            self._follow_clock(self.rig_clock)
        self.progress.send_edges(len(self.ends) - 1, block.edges)
        self._feed(self.lines.take(block, len(self.ends) - 1))
        return self.tap(len(self.ends) - 1, block.first, block.samples)

    def result(self) -> Result:
        """All but the spikes, which are in the journal. This may run beside ``take``."""
        return self._result(list(self.recorder.lost), self.recorder.sealer.seal())

    def _result(self, lost: list[tuple[int, int, int]], seal: Seal) -> Result:
        units = self.model.units(ended=True)
        firsts = list(self.firsts)
        events, gaps, motion = self.notes.tables(units)
        unsaved = [(segment, group.label, *span) for segment, *span in lost for group in self.model.groups]
        gaps = np.concatenate([gaps, np.array(unsaved, gaps.dtype)]) if lost else gaps
        ends = self.ends[: len(firsts)]
        spikes = np.zeros(0, RECORD)
        warnings = list(self.warnings)
        result = Result(self.rate, ends, spikes, units, events, gaps, warnings, firsts, motion, self.start_times_s)
        return replace(result, channel_ids=self.channel_ids, origin=self.origin, seal=seal)

    def close(self) -> None:
        self.router.close()
        self.lines.table.close()
        self.runner.wait_up_to(np.inf)
        try:
            self._flush()
        finally:
            self.recorder.close(self.runner, self.result)

    def _follow_clock(self, clock: RigClock) -> None:
        newest = self.ends[-1] + self.unread()
        clock.hear(newest)
        late_s = (clock.sample() - newest) / self.rate
        if late_s > LATE_S:
            self.report(
                "late samples",
                f"Warning: the samples come {late_s:.1f} s behind the rig's clock. The link is too slow, or the rig "
                "paused without a gap in its sample numbers.",
            )

    def _warn(self, message: str) -> None:
        """The result keeps it too."""
        if message not in self.warnings:
            self.warnings.append(message)
        self.report(message, message)

    def _feed(self, samples: Any, ahead: int = 0) -> None:
        output = Output()
        self.runner.feed(samples[:, self.columns], output)
        self._deliver(output, ahead)
        self.progress.advance(len(self.ends) - 1, max(self.runner.complete_until(), self.model.origin) + self.shift)

    def _flush(self, ahead: int = 0) -> None:
        output = Output()
        self.runner.flush(output)
        self._deliver(output, ahead)
        self.progress.advance(*self.place(), is_last=True)

    def _deliver(self, output: Output, ahead: int) -> None:
        """``ahead`` counts the samples that have been read, and that the model has yet to get."""
        segment = len(self.ends) - 1
        shift = self.shift
        self.supervisor.note_changes(output)
        for spikes in output.spikes:
            self._fire(spikes, ahead)
        for kind, sample, unit, other in output.events:
            self.has_new_units |= kind in ("birth", "split")
            self.publisher.send("event", unit, kind=kind, segment=segment, sample_index=sample + shift, other_id=other)
            self.notes.events.append((segment, sample + shift, kind, unit, other))
        for sample, unit, verdict in output.verdicts:
            self.publisher.send(
                "quality", unit, segment=segment, sample_index=sample + shift, **verdict_fields(verdict)
            )
        self.notes.motion += [(segment, sample + shift, *point) for sample, *point in output.motion]
        for spikes in output.spikes:
            self._publish(spikes, self._newest(ahead))
            records = np.empty(len(spikes), RECORD)
            records["segment_index"] = segment
            records.view(_RECORD_PART)[:] = spikes.view(_STORED_PART)
            records["sample_index"] += shift
            self.recorder.add(records)
        for group, start, stop in output.gaps:
            self.notes.gaps.append((segment, self.model.groups[group].label, start + shift, stop + shift))
        for group, start, stop in output.left_out:
            self.progress.note_gap(self.model.groups[group].label, start + shift, stop + shift)
        for message in describe_faults(output):
            self._warn(message)
        self.supervisor.review(output)

    def _newest(self, ahead: int) -> float:
        """The model's number of the sample that the rig is at."""
        newest = self.model.received + ahead + self.unread() - 1
        return max(newest, self.rig_clock.sample() - self.shift - 1) if self.rig_clock else newest

    def _fire(self, spikes: Any, ahead: int) -> None:
        routes = self.router.routes
        if not routes or self.router.is_closed:
            return
        fits = [Fit(*row) for row in spikes.tolist() if row[1] in routes]
        if not fits:
            return
        segment = len(self.ends) - 1
        newest = self._newest(ahead)
        now = time.perf_counter()
        for fit in fits:
            sample = fit.sample_index
            number = sample + self.shift
            spike = Spike(fit.unit_id, segment, number, sample / self.rate, now - (newest - sample) / self.rate)
            self.supervisor.fire(spike, fit, self.lines.was_gate_open(segment, number))
        self.router.let_pulses_go()

    def _publish(self, spikes: Any, newest: float) -> None:
        segment = len(self.ends) - 1
        withheld = self.withheld
        rows = spikes.view(_STORED_PART).tolist()
        self.publisher.listen()
        for sample, unit, amplitude, _ in rows:
            self.counts[unit] += 1
            number = sample + self.shift
            age_s = (newest - sample) / self.rate
            if age_s > self.max_age_s:
                self.withheld += 1
                self.progress.note_gap(self.model.groups[self.model.home_of(unit)[0]].label, number, number + 1)
                continue
            self.oldest_s = max(self.oldest_s, age_s)
            self.publisher.send_spike(unit, segment, number, amplitude, round(1e3 * age_s, 3))
        if self.withheld > withheld:
            self.report("stale", f"{self.withheld} spikes so far were too old to publish. They are kept in the folder.")
