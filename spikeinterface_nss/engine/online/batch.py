"""Labels a stream's chunks with one compiled call for all groups.

Python's cost for a group is many times that of a millisecond of its signal. So between the fixed ticks at which a
group's schedule acts, only the kernel touches the group, and its engine's counters lag until ``GroupState.catch_up``.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..._kernels import LANES, Array
from ..._kernels.argument_table import ArgumentTable
from ...frontend.blocks import Block
from ...frontend.conditioner import LEAD, TICK
from ...matching.bank import Bank
from ...matching.classification import LABEL
from ...matching.match_buffer import MatchBuffer
from ...matching.scanner import LEFT_OUT, Scan, earliest_time
from ...network.classifier import dynamics_of
from ...presets.parts import GroupOutput
from ..output import LABELLED
from .batch_kernel import PROGRESS, Filtering, Matching, label_ticks, no_filtering, no_matching
from .schedule import OnlineSchedule, StreamSchedule

#: This many values of a chunk are made float32 at a time, so that they stay in the cache.
PART_VALUES = 1 << 17
#: A group that does not learn needs a block only to filter into, of this length.
FROZEN_BLOCK_S = 1.0
_NO_RESIDUAL = np.zeros((0, 0), np.float32)


class BatchRunner:
    """Has the engines of these ``schedules`` until ``release``. It gives what they would, one by one."""

    def __init__(self, schedules: Sequence[StreamSchedule], num_channels: int, origin: int) -> None:
        conditioner = schedules[0].engine.conditioner
        self.design = schedules[0].design
        self.num_channels = num_channels
        self.origin = origin
        self.tick = conditioner.produced // TICK
        self.received = conditioner.received
        self.gap_pieces: list[tuple[int, int, int]] = []  # group, start and stop, until they are taken
        self.outputs: dict[int, GroupOutput] = defaultdict(GroupOutput)  # all but the spikes, until they are taken

        # The raw frames that the filters still need.
        self.num_frames = len(conditioner.held)
        self.part_frames = max(PART_VALUES // num_channels, 4 * self.design.taps.shape[1])
        capacity = 2 * self.part_frames + self.num_frames
        self.raw, self.work = np.zeros((2, capacity * num_channels + LANES), np.float32)
        self.frames = self.raw[:-LANES].reshape(capacity, num_channels)
        for schedule in schedules:
            self.frames[: self.num_frames, schedule.context.group.channels] = schedule.engine.conditioner.held

        # The kernel's arguments, with a row for each group.
        self.filterings = ArgumentTable(no_filtering(self.design), len(schedules))
        self.matchings = ArgumentTable(no_matching(), len(schedules))
        self.progress = np.zeros(len(schedules), PROGRESS)

        # Where it writes.
        self.label = np.zeros(1, LABEL)
        self.spikes = np.empty(0, LABELLED)
        self.times = np.empty(0)
        self.left_out = np.zeros((len(schedules), 2), np.int64)  # ticks: each group's start and stop, or zeros
        self.max_spikes = 0  # that all groups together may add in one call

        self.groups = [GroupState(schedule, index, self) for index, schedule in enumerate(schedules)]
        self._let_schedules_act()

    def feed(self, samples: Array) -> list[Array]:
        """Take (samples, channels). Returns arrays of LABELLED, in order of time."""
        found = []
        for start in range(0, len(samples), self.part_frames):
            self._add_frames(samples[start : start + self.part_frames])
            last_tick = self.design.ticks(self.received)
            while self.tick < last_tick:
                count = self._label_until(min(last_tick, self.due_tick))
                if count:
                    found.append(self.spikes[:count].copy())
                if self.tick == self.due_tick:
                    self._let_schedules_act()
        return found

    @property
    def complete_until(self) -> int:
        """No spike before this sample is still to come."""
        return self.origin + int(earliest_time(self.tick + 1) * self.design.step)

    def release(self) -> None:
        """Leave each engine as its own schedule would have."""
        held = self._needed_frames()
        for group in self.groups:
            group.catch_up()
            conditioner = group.engine.conditioner
            conditioner.received = self.received
            conditioner.held = held[:, group.schedule.context.group.channels].copy()
        self.groups = []  # which refer to it
        self.filterings.clear()
        self.matchings.clear()

    def _add_frames(self, part: Array) -> None:
        if self.num_frames + len(part) > len(self.frames):
            needed = self._needed_frames()
            self.frames[: len(needed)] = needed
            self.num_frames = len(needed)
        self.frames[self.num_frames : self.num_frames + len(part)] = part
        self.num_frames += len(part)
        self.received += len(part)

    def _needed_frames(self) -> Array:
        first_sample = self.received - self.num_frames
        return self.frames[max(0, self.design.oldest(self.tick * TICK) - first_sample) : self.num_frames]

    def _label_until(self, stop: int) -> int:
        """Returns how many ``spikes`` were found."""
        count = 0
        while True:
            if count + self.max_spikes > len(self.spikes):
                self.spikes = _grown(self.spikes, count, 2 * self.max_spikes)
                self.times = _grown(self.times, count, 2 * self.max_spikes)
            count, full_group, has_gap = label_ticks(
                self.filterings,
                self.matchings,
                self.progress,
                self.raw,
                self.received - self.num_frames,
                self.num_channels,
                self.work,
                self.tick,
                stop,
                self.label,
                self.spikes,
                self.times,
                count,
                self.origin,
                self.left_out,
            )
            self.tick = stop
            if has_gap:
                self._note_gaps()
            if full_group < 0:
                return count
            self.groups[full_group].make_more_room()

    def _note_gaps(self) -> None:
        groups = np.flatnonzero(self.left_out[:, 1])
        samples = self.origin + np.rint(self.left_out[groups] * (TICK * self.design.step)).astype(np.int64)
        self.gap_pieces += map(tuple, np.c_[groups, samples].tolist())
        self.left_out[groups] = 0

    def _let_schedules_act(self) -> None:
        for group in self.groups:
            if group.due_tick == self.tick:
                group.act()
        self.due_tick = min(group.due_tick for group in self.groups)


class GroupState:
    """Keeps one group's row of the kernel's arguments in step with its engine."""

    def __init__(self, schedule: StreamSchedule, index: int, runner: BatchRunner) -> None:
        self.schedule = schedule
        self.engine = schedule.engine
        self.index = index
        self.runner = runner
        settings = schedule.context.settings
        channels = schedule.context.group.channels
        has_all_channels = np.array_equal(channels, np.arange(runner.num_channels))
        self.columns = np.array([] if has_all_channels else channels, np.int64)
        self.dynamics = dynamics_of(settings.neuron, settings.bit_width)
        self.mains = self.engine.conditioner.mains_of(schedule.design)
        self.own_block = None if isinstance(schedule, OnlineSchedule) else Block.empty(len(channels), FROZEN_BLOCK_S)

        # What the kernel has been given.
        self.is_new = True  # nothing yet
        self.block = self.own_block or self.engine.block
        self.bank: Bank | None = None
        self.match_buffer: MatchBuffer | None = None
        self.scan = no_matching().out
        self.part_index = 0  # of the match buffer's parts, the one that the scan fills
        self.max_spikes = 0

        self.mains_tick = runner.tick  # up to which the hum's canceller has acted
        self.schedule_tick = runner.tick  # at which the schedule acts next
        self.due_tick = runner.tick  # at which either of them does

    def act(self) -> None:
        """At the ``due_tick``."""
        tick = self.runner.tick
        had_hum = self.mains.hum or self.mains.expected
        self._update_mains()
        is_schedule_due = self.schedule_tick == tick
        if is_schedule_due:
            if not self.is_new:
                self.catch_up()
            self._resume()
        if is_schedule_due or had_hum or self.mains.hum:
            conditioner = self.engine.conditioner
            self.runner.filterings[self.index] = Filtering(
                self.columns,
                self.schedule.design,
                conditioner.memory,
                conditioner.work,
                self.mains.hum_input(tick * TICK),
                self.block.signal,
            )
        self.due_tick = min(self.schedule_tick, tick + self.mains.room(tick * TICK) // TICK)

    def catch_up(self) -> None:
        """Bring the engine to where the kernel is, and let its schedule act."""
        engine = self.engine
        signal = self.block.signal
        output = self.runner.outputs[self.index]
        self._update_mains()
        start = self.block.filled
        stop = start + self.runner.tick - engine.labeller.ticks
        self.block.filled = stop
        engine.conditioner.produced = self.runner.tick * TICK
        engine.conditioner.lead[:] = signal.samples[:, stop * TICK : stop * TICK + LEAD]
        valid = self.scan.ticks[start:stop] != LEFT_OUT if self.bank else signal.valid[start:stop]
        engine.labeller.move_on(valid, self.schedule.context, output)
        self._keep_matches()
        self.schedule.after_labelling(signal, start, stop, output)

    def make_more_room(self) -> None:
        """The scan has no room for another match."""
        self._keep_matches()
        labeller = self.engine.labeller
        assert labeller.bank
        self._use_scan(labeller.scanner.room(labeller.bank, len(self.scan.ticks), self.scan.residual, self.scan.ticks))
        self.runner.progress["num_matches"][self.index] = 0

    def _update_mains(self) -> None:
        tick = self.runner.tick
        self.mains.passed((tick - self.mains_tick) * TICK, tick * TICK, len(self.engine.conditioner.lead))
        self.mains_tick = tick
        found_hz = self.mains.collect_found_hz()
        if found_hz:
            self.runner.outputs[self.index].mains_hz = found_hz

    def _resume(self) -> None:
        """Let the kernel go on from where the engine is."""
        engine = self.engine
        runner = self.runner
        self.schedule.before_labelling(runner.outputs[self.index])
        block = self.own_block or engine.block
        self.block = block
        if not block.room or not block.filled:
            block.filled = 0
            block.signal.samples[:, :LEAD] = engine.conditioner.lead

        has_changed = engine.labeller.bank is not self.bank or engine.match_buffer is not self.match_buffer
        if self.is_new or has_changed or not block.filled:
            is_scan_own = self.match_buffer is None and self.scan is not no_matching().out
            self.bank = engine.labeller.bank
            self.match_buffer = engine.match_buffer
            if self.bank:
                self._use_scan(self._next_scan(self.bank, is_scan_own))
            runner.progress[self.index] = runner.tick - block.filled, block.filled, 0
        self.is_new = False
        self.schedule_tick = runner.tick + min(self.schedule.room(), block.room)

    def _next_scan(self, bank: Bank, is_scan_own: bool) -> Scan:
        """Where the kernel is to write. That is the match buffer, if the learner needs the matches."""
        scanner = self.engine.labeller.scanner
        if self.match_buffer is not None:
            arrays = self.match_buffer.arrays
            if self.match_buffer.parts:  # which may lie in those arrays
                return scanner.room(self.match_buffer.bank, self.block.room, arrays.residual, arrays.ticks)
            return Scan(*arrays, *scanner.scratch)
        if is_scan_own:
            loudness_scratch, lag_sums = scanner.scratch
            return self.scan._replace(loudness_scratch=loudness_scratch, lag_sums=lag_sums)
        ticks = np.zeros(len(self.block.signal.valid), np.uint8)
        return scanner.room(bank, len(ticks), _NO_RESIDUAL, ticks)

    def _use_scan(self, scan: Scan) -> None:
        assert self.bank
        self.scan = scan
        self.part_index = len(self.match_buffer.parts) if self.match_buffer else 0
        self.runner.max_spikes += len(scan.matches) - self.max_spikes
        self.max_spikes = len(scan.matches)
        self.runner.matchings[self.index] = Matching.of(self.bank, self.engine.labeller.scanner, scan, self.dynamics)

    def _keep_matches(self) -> None:
        if self.match_buffer:
            count = int(self.runner.progress["num_matches"][self.index])
            self.match_buffer.parts[self.part_index :] = [(self.scan.matches[:count], self.scan.waveforms[:count])]


def _grown(values: Array, num_kept: int, num_more: int) -> Array:
    grown = np.empty(num_kept + num_more, values.dtype)
    grown[:num_kept] = values[:num_kept]
    return grown
