"""The adaptive preset on a recording that is all at hand.

The first look matches every sample, learns, and keeps each spike's features. The second shows those to the network of
the last units, and matches again only the blocks whose bank lacked too much of them.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._kernels import Array
from ..._kernels.threads import share
from ...curation.verdict import recounted
from ...frontend.blocks import TICK_S, Block
from ...frontend.conditioner import TICK, Signal
from ...learning.history import Hindsight, History
from ...learning.joining import join_fragments
from ...learning.judging import drop_bursts, drop_parts, give_verdict
from ...learning.relabelling import Kept, heirs_of, keep, relabelled, shortfalls
from ...learning.tails import lack_tail
from ...matching.bank import Bank
from ...matching.scanner import BEHIND, DIVIDED_CHANNELS, NOISY, RUN_UP, Evidence
from ...matching.shapes import BEFORE
from ...presets.adaptive import Adaptive
from ...presets.labeller import Labeller, report
from ...presets.parts import Event, GroupContext, GroupOutput
from ..schedule import Loop
from .spool import Receipt, Spool

#: Offline, blocks grow to this share of the time so far, within these seconds: short while units form, then cheap.
BLOCK_SHARE, BLOCK_S = 0.15, (2.0, 10.0)
DENSE_BLOCK_S = 5.0  # on a probe, where units drift faster
BLOCK_CHANNEL_S = 1200.0  # which bounds their memory on large probes
MOST_SHORTFALL = 0.03  # of the mean unit's spikes; a block that is expected to lack more is matched again
FORMING_SHARE = 0.04  # of the units, that have just been given an id
STRAY_MISFIT = 4.0  # a spike that fits worse lies in a burst of noise that was too short to be seen, or on another
SETTLING_TICKS = 30  # that the filters need, where they start in mid-signal


@dataclass
class Seen:
    """A block of the first look."""

    segment: int
    start: int  # ticks
    stop: int
    receipt: Receipt | None  # for what was Kept
    noisy: Array  # ticks in bouts of noise
    noise_state: tuple[float, int]  # of the scanner, as the block began
    labels: Receipt | None = None  # for its spikes, once it is labelled
    outcome: GroupOutput | None = None  # and the rest of that


class FirstLook(Loop):
    """Learns, block by block.

    Once a probe's units have formed, the learner reflects on one block while the next is being matched.
    """

    engine: Adaptive

    def __init__(self, engine: Adaptive, context: GroupContext, spool: Spool) -> None:
        super().__init__(engine, context)
        self.history, self.spool, self.origin, self.clock = History(), spool, engine.learner.clock, engine.learner.clock
        self.seen: list[Seen] = []
        self.notes: dict[int, GroupOutput] = defaultdict(GroupOutput)  # each segment's events, gaps and motion
        self.segment = self.last_sample = 0
        self.forming, self.owes = True, False  # whether many units are being born; whether it has yet to reflect
        self.block, self.hums = Block.empty(len(context.group.channels), BLOCK_S[0]), False

    def room(self) -> int:
        return self.block.room

    def take(self, signal: Signal, outcome: GroupOutput, last: bool) -> None:
        self.block.add(signal)
        self.hums |= bool(outcome.mains_hz)
        if not self.block.room:
            self._study(outcome)

    def end(self, received: int, outcome: GroupOutput) -> None:
        if self.block.filled:
            self._study(outcome)
        self.engine.close(self.context, received, self.notes[self.segment])
        self.segment, self.last_sample = self.segment + 1, max(received - 1, 0)

    def finish(self) -> None:
        if self.engine.learner.noise:
            self._reflect()
            self.engine.learner.finish(self.context.settings)
        self.history.record(self.engine.learner, last=True)
        self._note(self.segment - 1, self.last_sample, self.last_sample)

    def _match(self, signal: Signal, bank: Bank | None) -> Evidence | None:
        labeller, start = self.engine.labeller, self.engine.labeller.ticks
        labeller.use(bank)
        seen = Seen(self.segment, start, start + len(signal.valid), None, np.zeros(0), labeller.scanner.noise_state)
        self.seen.append(seen)
        match = partial(labeller.match, signal, self.context, self.notes[self.segment], keep_residual=True)
        jobs: list[Callable[[], Evidence | None]] = [match, self._reflect]
        return share(lambda job: job(), jobs, self.context.settings.num_threads if self.owes else 1)[0]

    def _reflect(self) -> None:
        if self.owes:
            ids = (learner := self.engine.learner).next_id
            learner.reflect(self.context.settings)
            self.history.follow_journal(learner)
            self.forming, self.owes = learner.next_id - ids >= FORMING_SHARE * ids, False

    def _study(self, outcome: GroupOutput) -> None:
        learner, settings = self.engine.learner, self.context.settings
        gain = learner.noise.gain if learner.noise else 1.0
        for ticks, evidence in self.engine.study(self.block.content(), settings, self._match):
            self.history.count(learner, self.clock)
            self.owes = evidence is not None
            if self.forming or len(self.context.group.channels) < DIVIDED_CHANNELS:
                self._reflect()
            self.history.record(learner)
            seen, self.clock = self.seen[-1], self.clock + ticks * TICK_S
            if learner.noise and learner.noise.gain != gain:
                self.notes[self.segment].gain_steps.append((self.sample_at(seen.start), learner.noise.gain / gain))
                gain = learner.noise.gain
            if evidence is not None:
                seen.noisy = seen.start + np.flatnonzero(evidence.ticks == NOISY)
                seen.receipt = self.spool.put(keep(evidence)) if settings.backend == "host" else None
            end = max(seen.stop - 2 * self.engine.drain_ticks, 0)
            self._note(self.segment, self.sample_at(seen.start), self.sample_at(end))
            path = self.engine.path(seen.start, ticks) * settings.motion
            self.notes[self.segment].motion += [(self.sample_at(tick), displacement) for tick, displacement in path]
        outcome.bad_channels += learner.noise.faults if learner.noise else []
        self.block = self._next_block()

    def _next_block(self) -> Block:
        channels = len(self.context.group.channels)
        seconds = min(BLOCK_SHARE * (self.clock - self.origin), BLOCK_S[1], BLOCK_CHANNEL_S / channels)
        seconds = min(seconds, DENSE_BLOCK_S) if len(self.engine.learner.neighbourhoods.channels) > 1 else seconds
        if self.block.filled == round(max(seconds, BLOCK_S[0]) / TICK_S):
            return Block(self.block.signal)  # fresh memory is slow
        return Block.empty(channels, max(seconds, BLOCK_S[0]))

    def _note(self, segment: int, start: int, end: int) -> None:
        """A block begins with its jump, and its other changes are found at its end."""
        changes = self.engine.learner.collect_changes()
        self.notes[segment].events += [Event(kind, start if kind == "jump" else end, *ids) for kind, *ids in changes]


class SecondLook(Loop):
    """Labels each of the first look's blocks with the last units, as they were at that time."""

    engine: Adaptive

    def __init__(self, first: FirstLook) -> None:
        super().__init__(first.engine, first.context)
        learner, settings = self.engine.learner, self.context.settings
        self.first, self.hindsight = first, Hindsight(first.history, learner) if learner.noise else None
        self.trains: list[Array] = []  # unit; time, in seconds; and whether that is outside a bout of noise
        least = ("noise",) * (settings.min_quality != "noise")
        shown = {name for name, verdict in learner.verdicts().items() if verdict.quality not in least}
        self.names = np.array([unit.name if unit.name in shown else -1 for unit in learner.units], np.int64)
        self.is_chip = settings.backend == "chip"  # then the labels are the network's alone
        named = set(learner.units.column("unit_id").tolist()) - {-1}
        self.twins = [(i, unit.twin_id) for i, unit in enumerate(learner.units) if unit.twin_id in named]
        self.joined: dict[int, int] = {}  # once it has finished: ids whose spikes are another's
        self.segment, self.start_s, self.position, self.matched = 0, 0.0, 0, -1
        self.waiting: deque[int] = deque()  # the blocks of this segment that are to be matched again
        self.block: Block | None = None
        self.relabelled, self.spans = 0, list[tuple[int, int]]()  # blocks so far; and this segment's samples to match

    def relabel_some(self) -> bool:
        """Returns whether there were any left. A bank for each is in memory."""
        stop = min(self.relabelled + self.context.settings.num_threads, len(self.first.seen))
        blocks, self.relabelled = list(range(self.relabelled, stop)), stop
        self._relabel(blocks)
        return bool(blocks)

    def stretches(self, length: int) -> list[tuple[int, int]]:
        if not self.spans:
            blocks = enumerate(self.first.seen)
            self.waiting = deque(i for i, seen in blocks if seen.segment == self.segment and seen.labels is None)
            ticks = ((self.first.seen[index].start, self.first.seen[index].stop) for index in self.waiting)
            lead = length if self.first.hums else RUN_UP + SETTLING_TICKS  # the hum's canceller must follow all of it
            at = self.sample_at
            self.spans = [(at(max(a - lead, 0)), min(at(b + SETTLING_TICKS), length)) for a, b in ticks]
        return self.spans

    def seek(self, sample: int) -> None:
        self.position = -(-int(sample / self.design.step + 1) // TICK)
        conditioner = self.engine.conditioner.restarted(self.design)
        conditioner.received, conditioner.produced, self.engine.conditioner = sample, self.position * TICK, conditioner

    def room(self) -> int:
        if not self.waiting:
            return super().room()
        start, seen = self._start(self.waiting[0]), self.first.seen[self.waiting[0]]
        return (start if self.position < start else seen.stop) - self.position

    def take(self, signal: Signal, outcome: GroupOutput, last: bool) -> None:
        if self.waiting and self.position >= (start := self._start(self.waiting[0])):
            ticks = self.first.seen[self.waiting[0]].stop - start
            self.block = self.block or Block.empty(len(signal.samples), ticks * TICK_S)
            self.block.add(signal)
            if not self.block.room:
                self._match_again(self.waiting.popleft(), start, self.block.signal, last)
        self.position += len(signal.valid)

    def end(self, received: int, outcome: GroupOutput) -> None:
        notes, blocks = self.first.notes[self.segment], [s for s in self.first.seen if s.segment == self.segment]
        outcomes = [seen.outcome or GroupOutput() for seen in blocks]
        labels = (self.first.spool.get(seen.labels)[0] for seen in blocks if seen.labels)
        outcome.spikes = spikes = np.concatenate([outcome.spikes, *labels])
        outcome.inputs = [item for part in outcomes for item in part.inputs]
        outcome.events, outcome.motion, outcome.gain_steps = notes.events, notes.motion, notes.gain_steps
        outcome.gaps = [gap for part in outcomes for gap in part.gaps] if self.is_chip else notes.gaps
        self.engine.close(self.context, received, outcome if self.is_chip else GroupOutput())
        calm = ~np.isin(spikes["time"] / self.design.step // TICK, np.concatenate([[], *(s.noisy for s in blocks)]))
        calm &= spikes["misfit"] < STRAY_MISFIT
        self.trains.append(np.c_[spikes["unit"], self.start_s + spikes["time"] / self.context.sampling_frequency, calm])
        for seen in blocks:
            seen.outcome = None
        self.segment, self.start_s = self.segment + 1, self.start_s + received / self.context.sampling_frequency + 1
        self.position, self.matched, self.spans = 0, -1, []

    def finish(self) -> None:
        """Join the fragments of each neuron, and judge it, by the spikes that it has now been given."""
        engine, spikes = self.engine, np.concatenate([np.zeros((0, 3)), *self.trains])
        spikes = spikes[np.lexsort((spikes[:, 1], spikes[:, 0]))]
        names, starts = np.unique(spikes[:, 0].astype(np.int64), return_index=True)
        trains = dict(zip(names.tolist(), np.split(np.ascontiguousarray(spikes[:, 1]), starts[1:])))
        path = [span.displacement for span in self.first.history.spans if span.displacement is not None]
        drop_parts(engine.learner, trains)
        self.joined = join_fragments(engine.learner, trains, float(np.ptp(path, axis=0).max()) if path else 0.0)
        in_bouts = spikes[spikes[:, 2] == 0, 1]
        for unit in engine.learner.units:
            if (whole := trains.get(unit.name)) is not None:
                # False spikes crowd in bouts of noise, and would speak for all the rest, unless the rest are few.
                calm = whole[~np.isin(whole, in_bouts)]
                times = calm if len(calm) > len(whole) / 2 else whole
                unit.tally = recounted(unit.tally, times, whole)
                give_verdict(engine.learner, unit, of_present=False)
                drop_bursts(engine.learner, unit, times, trains)
        engine.labeller = Labeller.at_rest(len(self.context.group.channels))
        engine.apply(engine.sum_up(self.context.settings), 0, 0, GroupOutput())

    def _bank(self, block: int) -> Bank | None:
        if self.hindsight is None:
            return None
        (bank := self.hindsight.bank(block)).entries["unit_id"] = self.names
        return bank

    def _relabel(self, blocks: list[int]) -> None:
        """From their features, those blocks whose bank was right. A twin needs the signal after its spike."""
        neurons = self.engine.learner.units.column("quality") > 0

        def relabel(job: tuple[int, Bank]) -> None:
            (block, bank), outcome = job, GroupOutput()
            seen, rates = self.first.seen[block], self.hindsight.rates  # type: ignore[union-attr]
            heirs = heirs_of(kept := Kept(*self.first.spool.get(seen.receipt)), bank)  # type: ignore[arg-type]
            losses = shortfalls(heirs, bank) * rates[block] / np.maximum(rates.mean(axis=0), 1e-9)
            if losses[neurons].sum() <= MOST_SHORTFALL * neurons.sum() and len(kept.matches) and len(bank.entries):
                report(relabelled(kept, heirs, bank), self.context, outcome)
                self._keep(seen, outcome)

        blocks = [block for block in blocks if self.first.seen[block].receipt and not self.twins]
        share(relabel, [(block, self._bank(block)) for block in blocks], self.context.settings.num_threads)  # type: ignore[arg-type]

    def _keep(self, seen: Seen, outcome: GroupOutput) -> None:
        seen.labels, seen.outcome = (
            self.first.spool.put([outcome.spikes]),
            replace(outcome, spikes=outcome.spikes[:0].copy()),
        )

    def _start(self, block: int) -> int:
        """The tick from which it is matched again. The scanner needs a run-up, unless it is there already."""
        start = self.first.seen[block].start
        return start if start == self.matched else max(start - RUN_UP, self.matched, 0)

    def _match_again(self, block: int, start: int, signal: Signal, last: bool) -> None:
        engine, seen, bank, outcome = self.engine, self.first.seen[block], self._bank(block), GroupOutput()
        if start != self.matched:
            engine.labeller = Labeller.at_rest(len(signal.samples), bank, start)
            engine.labeller.scanner.noise_state = seen.noise_state
        else:
            engine.labeller.use(bank)
        engine.label(signal, self.context, outcome, last)
        spikes, self.matched, self.block = outcome.spikes, seen.stop, None
        for entry, twin in self.twins if bank and not self.is_chip else ():
            rows = np.flatnonzero(spikes["unit"] == self.names[entry])
            starts = spikes["time"][rows] / self.design.step - start * TICK - BEFORE
            spikes["unit"][rows[lack_tail(signal, bank, entry, starts)]] = twin  # type: ignore[arg-type]
        if start < seen.start:
            own = spikes["time"] >= ((seen.start + 1) * TICK - BEHIND + BEFORE) * self.design.step
            outcome.spikes, outcome.inputs = spikes[own], [item for item, kept in zip(outcome.inputs, own) if kept]
        self._keep(seen, outcome)
