"""The first pass over a recording: matches every sample, learns, and stores each spike's features."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..._kernels import Array
from ..._kernels.threads import together
from ...frontend.blocks import TICK_S, Block
from ...frontend.conditioner import Signal
from ...frontend.noise import Noise
from ...learning.history.recording import History
from ...learning.history.relabelling import store_matches
from ...learning.loop import BlockPart, learn, match_block_parts
from ...learning.review.review import finish_units, review_units
from ...learning.state import collect_changes
from ...matching.bank import Bank
from ...matching.scanner import DIVIDED_CHANNELS, NOISY_TICK, Evidence
from ...presets.adaptive import Adaptive, motion_during
from ...presets.parts import Event, GroupContext, GroupOutput
from ..schedule import Schedule
from .spool import Packed, SpoolEntry

#: A block is this share of the time so far. So blocks are short while the units form, and cheap later.
BLOCK_SHARE = 0.15
MIN_BLOCK_S = 2.0
MAX_BLOCK_S = 10.0
#: On a probe, units drift faster, and a block is at most this long.
MAX_PROBE_BLOCK_S = 5.0
#: Its length times its channels is at most this, which bounds its memory.
MAX_BLOCK_CHANNEL_S = 1200.0
#: The next bank labels the next block, whose middle lies this many blocks ahead.
LEAD_BLOCKS = 0.5
#: The units are still forming while a review gives this share of new ids.
FORMING_SHARE = 0.04


@dataclass
class BlockRecord:
    """What is kept of a block, between the passes."""

    segment: int
    start: int  # ticks
    stop: int
    noise_state: tuple[float, int]  # of the scanner, as the block began
    noisy_ticks: Array = field(default_factory=lambda: np.zeros(0))  # those in bursts of noise
    matches: SpoolEntry | None = None  # its StoredMatches
    spikes: SpoolEntry | None = None  # once the second pass has labelled it
    output: GroupOutput | None = None  # the rest of that


@dataclass
class FirstPassProgress:
    """All that a checkpoint needs, besides the engine and the block."""

    start_s: float  # the learner's clock, when the pass began
    clock_s: float  # the same now, counted in whole ticks
    history: History = field(default_factory=History)
    blocks: list[BlockRecord] = field(default_factory=list)
    outputs: dict[int, GroupOutput] = field(default_factory=dict)  # by segment: its events, gaps, motion and faults
    segment: int = 0
    last_sample: int = 0  # of the last segment
    are_units_forming: bool = True
    is_review_due: bool = False
    has_hum: bool = False

    def output_of(self, segment: int) -> GroupOutput:
        return self.outputs.setdefault(segment, GroupOutput())


class FirstPass(Schedule):
    """Once a probe's units have formed, the review of one block runs while the next is being matched."""

    engine: Adaptive

    def __init__(self, engine: Adaptive, context: GroupContext, keep: Callable[[Packed], SpoolEntry]) -> None:
        super().__init__(engine, context)
        self.keep = keep  # puts something in the spool
        self._components = np.zeros(0)  # of the units whose bank is matching
        self.progress = FirstPassProgress(engine.learner.clock_s, engine.learner.clock_s)
        self.block = Block.empty(len(context.group.channels), MIN_BLOCK_S)

    def room(self) -> int:
        return self.block.room

    def take(self, signal: Signal, output: GroupOutput, last: bool) -> None:
        self.block.add(signal)
        self.progress.has_hum |= bool(output.mains_hz)
        if not self.block.room:
            self._learn_block()

    def end(self, received: int, output: GroupOutput) -> None:
        progress = self.progress
        if self.block.filled:
            self._learn_block()
        self.engine.close(self.context, received, progress.output_of(progress.segment))
        progress.segment += 1
        progress.last_sample = max(received - 1, 0)

    def finish(self) -> None:
        """After the last segment."""
        learner = self.engine.learner
        progress = self.progress
        if learner.noise:
            self._review_if_due()
            finish_units(learner, self.context.settings)
        progress.history.take_snapshots(learner, is_last=True)
        self._note_changes(progress.segment - 1, progress.last_sample, progress.last_sample)

    def _learn_block(self) -> None:
        learner = self.engine.learner
        settings = self.context.settings
        old_noise = learner.noise
        threads = settings.num_threads
        for part in match_block_parts(learner, self.block.content(), settings, self._match, LEAD_BLOCKS, threads):
            review = partial(self._review_or_defer, part)
            learn(learner, part, settings, review, self.progress.history, threads, partial(self._store, part))
            self._record(part, old_noise)
            old_noise = learner.noise
        if learner.noise:
            known = self.progress.output_of(self.progress.segment).bad_channels
            known += [fault for fault in learner.noise.faults if fault not in known]
        self.block = self._next_block()

    def _match(self, signal: Signal, bank: Bank | None) -> Evidence | None:
        progress = self.progress
        labeller = self.engine.labeller
        labeller.use(bank)
        units = self.engine.learner.units
        self._components = units.arrays.components[units.slots]
        stop = labeller.ticks + len(signal.valid)
        progress.blocks.append(BlockRecord(progress.segment, labeller.ticks, stop, labeller.scanner.noise_state))

        match = partial(labeller.match, signal, self.context, progress.output_of(progress.segment), keep_residual=True)
        threads = self.context.settings.num_threads if progress.is_review_due else 1
        return together([match, self._review_if_due], threads)[0]

    def _review_or_defer(self, part: BlockPart) -> None:
        self.progress.is_review_due = part.evidence is not None
        if self.progress.are_units_forming or len(self.context.group.channels) < DIVIDED_CHANNELS:
            self._review_if_due()

    def _review_if_due(self) -> None:
        progress = self.progress
        if not progress.is_review_due:
            return
        learner = self.engine.learner
        num_ids = learner.next_id
        review_units(learner, self.context.settings)
        progress.history.follow_lineage(learner)
        progress.are_units_forming = learner.next_id - num_ids >= FORMING_SHARE * num_ids
        progress.is_review_due = False

    def _store(self, part: BlockPart) -> None:
        if part.evidence is not None and self.context.settings.backend == "host":
            self.progress.blocks[-1].matches = self.keep(Packed.of(store_matches(part.evidence, self._components)))

    def _record(self, part: BlockPart, old_noise: Noise | None) -> None:
        """Keep what the second pass and the user need of a part that has just been learned."""
        learner = self.engine.learner
        settings = self.context.settings
        progress = self.progress
        record = progress.blocks[-1]
        output = progress.output_of(progress.segment)
        progress.clock_s += part.num_ticks * TICK_S

        if part.evidence is not None:
            record.noisy_ticks = record.start + np.flatnonzero(part.evidence.ticks == NOISY_TICK)
        if learner.noise:
            output.note_noise_change(self.sample_at(record.start), old_noise, learner.noise)
        end = max(record.stop - 2 * self.engine.drain_ticks, 0)
        self._note_changes(progress.segment, self.sample_at(record.start), self.sample_at(end))
        if settings.motion:
            for tick, displacement in motion_during(learner, record.start, part.num_ticks):
                output.motion.append((self.sample_at(tick), displacement))

    def _next_block(self) -> Block:
        num_channels = len(self.context.group.channels)
        longest_s = MAX_BLOCK_S if self.engine.learner.has_one_neighbourhood else MAX_PROBE_BLOCK_S
        elapsed_s = self.progress.clock_s - self.progress.start_s
        seconds = max(min(BLOCK_SHARE * elapsed_s, longest_s, MAX_BLOCK_CHANNEL_S / num_channels), MIN_BLOCK_S)
        if self.block.filled == round(seconds / TICK_S):
            return Block(self.block.signal)  # fresh memory is slow
        return Block.empty(num_channels, seconds)

    def _note_changes(self, segment: int, start: int, end: int) -> None:
        """A block begins with its jump, and its other changes are found at its end."""
        for kind, unit_id, other_id in collect_changes(self.engine.learner):
            event = Event(kind, start if kind == "jump" else end, unit_id, other_id)
            self.progress.output_of(segment).events.append(event)
