"""Takes a stream's chunks with one compiled call for all groups.

Python's cost for a group is many times that of a millisecond of its signal. So between the fixed ticks at which a
group's schedule acts, only the kernel touches it, and its engine's counters lag until ``Lane.catch_up``.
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
from ...matching.scanner import LEFT_OUT, Scan
from ...network.classifier import dynamics_of
from ...presets.parts import GroupOutput
from ...storage.result import SPIKE
from .batch_kernel import PROGRESS, Filtering, Matching, no_filtering, no_matching, run
from .schedule import Frozen, Live

PART_VALUES = 1 << 17  # of a chunk, that are made float32 at a time; they stay in the cache
FROZEN_BLOCK_S = 1.0
_NO_RESIDUAL = np.zeros((0, 0), np.float32)


class Lane:
    """One group's part in a Gang."""

    def __init__(self, loop: Frozen, index: int, gang: "Gang") -> None:
        self.loop, self.engine, self.index, self.gang = loop, loop.engine, index, gang
        settings, channels, conditioner = loop.context.settings, loop.context.group.channels, loop.engine.conditioner
        self.columns = np.array(channels[:0] if np.array_equal(channels, np.arange(gang.width)) else channels, np.int64)
        self.dynamics = dynamics_of(settings.neuron, settings.bit_width)
        self.mains = conditioner.mains_of(loop.design)
        self.own = None if isinstance(loop, Live) else Block.empty(len(channels), FROZEN_BLOCK_S)
        self.block = self.own or self.engine.block
        self.witness: MatchBuffer | None = None  # these two and the block are those that the kernel has
        self.bank: Bank | None = None
        self.out, self.is_new = no_matching().out, True
        self.heard = self.turn = self.due = gang.tick  # up to which the mains has acted; of the next turn; of either

    def act(self, outcomes: dict[int, GroupOutput]) -> None:
        """At its ``due`` tick, or at the start."""
        gang, conditioner, hummed = self.gang, self.engine.conditioner, self.mains.hum or self.mains.expected
        self._listen(outcomes)
        if is_turn := self.turn == gang.tick:
            if not self.is_new:
                self.catch_up(outcomes)
            self._seat(outcomes[self.index])
        if is_turn or hummed or self.mains.hum:
            ear, signal = self.mains.ear(gang.tick * TICK), self.block.signal
            gang.filterings[self.index] = Filtering(
                self.columns, self.loop.design, conditioner.memory, conditioner.work, ear, signal
            )
        self.due = min(self.turn, gang.tick + self.mains.room(gang.tick * TICK) // TICK)

    def widen(self) -> None:
        """Its room for matches is full."""
        self._keep()
        labeller = self.engine.labeller
        assert labeller.bank
        self._give(labeller.scanner.room(labeller.bank, len(self.out.ticks), self.out.residual, self.out.ticks))
        self.gang.progress["count"][self.index] = 0

    def catch_up(self, outcomes: dict[int, GroupOutput]) -> None:
        """Bring the engine to where the kernel is, and let its schedule act."""
        engine, block, conditioner, outcome = self.engine, self.block, self.engine.conditioner, outcomes[self.index]
        self._listen(outcomes)
        start = block.filled
        block.filled = stop = start + self.gang.tick - engine.labeller.ticks
        conditioner.produced = self.gang.tick * TICK
        conditioner.lead[:] = block.signal.samples[:, stop * TICK : stop * TICK + LEAD]
        valid = self.out.ticks[start:stop] != LEFT_OUT if self.bank else block.signal.valid[start:stop]
        engine.labeller.move_on(valid, self.loop.context, outcome)
        self._keep()
        self.loop.turn(block.signal, start, stop, outcome)

    def _listen(self, outcomes: dict[int, GroupOutput]) -> None:
        mains, count, self.heard = self.mains, self.gang.tick - self.heard, self.gang.tick
        mains.passed(count * TICK, self.heard * TICK, len(self.engine.conditioner.lead))
        if mains.news:
            outcomes[self.index].mains_hz, mains.news = mains.news, 0

    def _seat(self, outcome: GroupOutput) -> None:
        """Let the kernel go on from where the engine is."""
        engine, gang, labeller = self.engine, self.gang, self.engine.labeller
        self.loop.begin(outcome)
        self.block = block = self.own or engine.block
        if not block.room or not block.filled:
            block.filled, block.signal.samples[:, :LEAD] = 0, engine.conditioner.lead
        if self.is_new or not block.filled or labeller.bank is not self.bank or engine.witness is not self.witness:
            had_sheets, self.bank, self.witness = self.witness, labeller.bank, engine.witness
            if self.witness and self.witness.parts:  # which may lie on its sheets
                self._give(
                    labeller.scanner.room(
                        self.witness.bank, block.room, self.witness.sheets.residual, self.witness.sheets.kinds
                    )
                )
            elif self.witness:
                self._give(Scan(*self.witness.sheets, labeller.scanner.energies))
            elif self.bank and (had_sheets or self.out is no_matching().out):
                kinds = np.zeros(len(block.signal.valid), np.uint8)
                self._give(labeller.scanner.room(self.bank, len(kinds), _NO_RESIDUAL, kinds))
            elif self.bank:
                self._give(self.out._replace(energies=labeller.scanner.energies))
            gang.progress[self.index] = gang.tick - block.filled, block.filled, 0
        self.is_new, self.turn = False, gang.tick + min(self.loop.room(), block.room)

    def _give(self, out: Scan) -> None:
        assert self.bank
        self.out, self.part = out, len(self.witness.parts) if self.witness else 0
        self.gang.make_room(self.index, len(out.matches))
        self.gang.matchings[self.index] = Matching.of(self.bank, self.engine.labeller.scanner, out, self.dynamics)

    def _keep(self) -> None:
        if self.witness:
            count = self.gang.progress.item(self.index)[2]
            self.witness.parts[self.part :] = [(self.out.matches[:count], self.out.waveforms[:count])]


class Gang:
    """Has the engines of these ``loops`` until ``release``. What it gives is what the loops would, one by one."""

    def __init__(self, loops: Sequence[Frozen], width: int, origin: int) -> None:
        conditioner, self.design = loops[0].engine.conditioner, loops[0].design
        self.width, self.origin, self.tick = width, origin, conditioner.produced // TICK
        self.received, self.filled = conditioner.received, len(conditioner.held)  # the second in frames of ``raw``
        self.part = max(PART_VALUES // width, 4 * self.design.taps.shape[1])
        frames = 2 * self.part + self.filled
        self.raw, self.spare = np.zeros((2, frames * width + LANES), np.float32)
        self.frames = self.raw[:-LANES].reshape(frames, width)
        for loop in loops:
            self.frames[: self.filled, loop.context.group.channels] = loop.engine.conditioner.held
        self.filterings, self.matchings = (
            ArgumentTable(no_filtering(self.design), len(loops)),
            ArgumentTable(no_matching(), len(loops)),
        )
        self.progress, self.label, self.rooms = np.zeros(len(loops), PROGRESS), np.zeros(1, LABEL), [0] * len(loops)
        self.spikes, self.times, self.room = np.empty(0, SPIKE), np.empty(0), 0
        self.outcomes: dict[int, GroupOutput] = defaultdict(GroupOutput)  # all but the spikes, until they are taken
        self.lanes = [Lane(loop, index, self) for index, loop in enumerate(loops)]
        self._turn()

    def feed(self, samples: Array, spikes: list[Array]) -> None:
        """Take (samples, channels), and add the SPIKE of all groups to ``spikes``."""
        for start in range(0, len(samples), self.part):
            part = samples[start : start + self.part]
            if self.filled + len(part) > len(self.frames):
                held = self._held()
                self.frames[: len(held)], self.filled = held, len(held)
            self.frames[self.filled : self.filled + len(part)] = part
            self.filled, self.received = self.filled + len(part), self.received + len(part)
            while self.tick < (last := self.design.ticks(self.received)):
                if found := self._run(min(last, self.due)):
                    spikes.append(self.spikes[:found].copy())
                if self.tick == self.due:
                    self._turn()

    def release(self) -> None:
        """Leave each engine as its own loop would have."""
        held = self._held()
        for lane in self.lanes:
            lane.catch_up(self.outcomes)
            conditioner = lane.engine.conditioner
            conditioner.received, conditioner.held = self.received, held[:, lane.loop.context.group.channels].copy()
        self.lanes = []  # which refer to it

    def make_room(self, lane: int, count: int) -> None:
        """For all the spikes that a lane may add."""
        self.room, self.rooms[lane] = self.room + count - self.rooms[lane], count

    def _held(self) -> Array:
        return self.frames[max(0, self.design.oldest(self.tick * TICK) - self.received + self.filled) : self.filled]

    def _run(self, stop: int) -> int:
        found, first = 0, self.received - self.filled
        while True:
            if found + self.room > len(self.spikes):
                self.spikes, self.times = (_grown(old, found, 2 * self.room) for old in (self.spikes, self.times))
            found, full = run(
                self.filterings, self.matchings, self.progress, self.raw, first, self.width, self.spare,
                self.tick, stop, self.label, self.spikes, self.times, found, self.origin,
            )  # fmt: skip
            self.tick = stop
            if full < 0:
                return found
            self.lanes[full].widen()

    def _turn(self) -> None:
        for lane in self.lanes:
            if lane.due == self.tick:
                lane.act(self.outcomes)
        self.due = min(lane.due for lane in self.lanes)


def _grown(values: Array, kept: int, more: int) -> Array:
    grown = np.empty(kept + more, values.dtype)
    grown[:kept] = values[:kept]
    return grown
