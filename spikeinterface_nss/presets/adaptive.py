"""``preset="adaptive"``.

samples ─ filter ─ whiten, match and peel ─ name ─ spikes
                         ▲        │
                       Bank    Evidence
                         │        ▼
                           learn
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..curation.reasons import QUALITIES, Reason
from ..curation.verdict import Verdict
from ..frontend.blocks import TICK_S, Block
from ..frontend.conditioner import TICK, Conditioner, Design, Signal
from ..learning.extraction import Clock
from ..learning.gain import find_gain_step
from ..learning.learner import Learner
from ..learning.motion.corrector import JumpCorrector
from ..learning.motion.jumps import UNKNOWN
from ..learning.motion.tracking import Track
from ..learning.population import Change
from ..learning.tails import lack_tail
from ..learning.units import FIRST_NOISE_ID
from ..matching.bank import ENTRY, Bank
from ..matching.match_buffer import MatchBuffer
from ..matching.scanner import Evidence
from ..matching.shapes import PHASES, Neighbourhoods
from ..network.frozen import FrozenNetwork
from ..parameters import Settings
from .chip.labeller import ChipLabeller, chip_bank_of
from .freezing import frozen_networks
from .labeller import DRAIN_TICKS, Labeller, design_of
from .parts import Event, GroupContext, GroupOutput, UnitSummary

MOST_JUMPS = 3  # in one block
#: A live block is long enough for a unit of a few Hz to fire, and for a fit of the noise. Its lesson may take as long.
LIVE_BLOCK_S = 1.5
#: Gives the evidence, with a trail, of some signal. That of an earlier bank will do, if its noise model is the same.
Matcher = Callable[[Signal, Bank | None], Evidence | None]
_UNJUDGED, _NOISE = Verdict(), Verdict("noise")


class Lesson(NamedTuple):
    bank: Bank | None
    verdicts: dict[int, Verdict]  # by each unit's name
    changes: list[Change]
    path: list[tuple[int, Array]]  # ticks, and the displacement then

    def after(self, earlier: "Lesson | None") -> "Lesson":
        """With what an ``earlier`` one, which never took effect, has to tell."""
        return self._replace(changes=earlier.changes + self.changes, path=earlier.path + self.path) if earlier else self


@dataclass
class Adaptive:
    conditioner: Conditioner  # filters
    labeller: Labeller  # whitens, matches and names, with the bank that is in effect
    learner: Learner  # makes the next bank
    block: Block  # live: the signal that the learner has yet to see
    reflex: JumpCorrector  # live or frozen: undoes jumps at once
    verdicts: dict[int, Verdict] = field(default_factory=dict)  # those in effect
    lesson: Lesson | None = None  # live: learned, and not yet in effect
    ended: list[UnitSummary] = field(default_factory=list)  # merged or retired, as they last were
    witness: MatchBuffer | None = None  # live: what the labeller has found in the block, unless its bank has changed
    chip: ChipLabeller = field(default_factory=ChipLabeller)  # labels in the labeller's place, if the backend says so

    drain_ticks = DRAIN_TICKS

    @classmethod
    def assemble(cls, context: GroupContext) -> "Adaptive":
        channels, neighbourhoods = (
            len(context.group.channels),
            Neighbourhoods.of(context.group.locations, joined=context.group.joined),
        )
        return cls(
            Conditioner.at_rest(channels, design_of(context)),
            Labeller.at_rest(channels),
            Learner(neighbourhoods, track=Track.along(neighbourhoods)),
            Block.empty(channels, LIVE_BLOCK_S),
            JumpCorrector.at_rest(channels),
        )

    def at_rest(self, context: GroupContext) -> "Adaptive":
        """With the same learner, and no stream."""
        channels, bank = len(context.group.channels), self.shown_bank(context.settings) if self.learner.noise else None
        conditioner, block = Conditioner.at_rest(channels, design_of(context)), Block.empty(channels, LIVE_BLOCK_S)
        labeller, reflex = Labeller.at_rest(channels, bank), JumpCorrector.at_rest(channels)
        return Adaptive(conditioner, labeller, self.learner, block, reflex, self.learner.verdicts())

    def design(self, context: GroupContext) -> Design:
        return design_of(context)._replace(stagger=context.stagger)

    def label(self, signal: Signal, context: GroupContext, outcome: GroupOutput, last: bool) -> None:
        if context.settings.backend == "chip":
            self.chip.label(signal, self.labeller, context, outcome)
        else:
            self.labeller.label(signal, context, outcome)

    def close(self, context: GroupContext, received: int, outcome: GroupOutput) -> None:
        """End a stretch of ``received`` samples."""
        self.labeller.close(context, received, outcome)
        self.chip = ChipLabeller()
        self.labeller = Labeller.at_rest(len(context.group.channels), self.labeller.bank)

    def study(
        self, signal: Signal, settings: Settings, match: Matcher, live: bool = False
    ) -> Iterator[tuple[int, Evidence | None]]:
        """The slow path. A block is cut where the gain steps or the probe jumps. Yields each part once it is learned.

        After each part, it is for the caller to let the learner reflect.
        """
        learner, lead_s = self.learner, len(signal.valid) * TICK_S * (1.5 if live else 0.5)
        if learner.noise and (step := find_gain_step(signal, learner.noise, learner.bank)):
            if step.tick:
                self.learn(part := signal.cut(0, step.tick), evidence := match(part, learner.bank()), settings, 0.0)
                yield step.tick, evidence
            signal = signal.cut(step.tick, len(signal.valid))
            learner.follow_gain(step.factor)
        learner.follow_noise(signal)
        bank = learner.bank() if learner.noise else None
        for _ in range(MOST_JUMPS if settings.motion else 0):
            if bank is None or (jump := learner.watch(signal, bank)) is None:
                break
            if jump.tick:
                self.learn(part := signal.cut(0, jump.tick), evidence := match(part, bank), settings, 0.0)
                yield jump.tick, evidence
            signal = signal.cut(jump.tick, len(signal.valid))
            learner.undo(jump)
            bank = learner.bank()
        self.learn(signal, evidence := match(signal, bank), settings, lead_s)
        yield len(signal.valid), evidence

    def learn(
        self,
        signal: Signal,
        evidence: Evidence | None,
        settings: Settings,
        lead_s: float,
        time_of: Clock | None = None,
    ) -> None:
        time_of, units = self.learner.advance(signal, time_of), self.learner.units
        if evidence is None:
            return
        twins = units.column("unit_id")[(units.column("twin_id") >= 0) & (units.column("unit_id") >= 0)]
        for entry in np.flatnonzero(np.isin(evidence.bank.entries["unit_id"], twins)).tolist() if len(twins) else ():
            kept = evidence.matches["unit"] != entry
            starts = evidence.matches["place"][~kept] / PHASES - evidence.start * TICK
            kept[~kept] = ~lack_tail(signal, evidence.bank, entry, starts)
            evidence = evidence._replace(matches=evidence.matches[kept], waveforms=evidence.waveforms[kept])
        self.learner.learn(evidence, time_of, settings, lead_s)

    def path(self, start: int, ticks: int) -> list[tuple[int, Array]]:
        """The displacement at both ends of the part that was just learned, which began at tick ``start``."""
        track, clock = self.learner.track, self.learner.clock
        ends = (start, clock - ticks * TICK_S), (start + ticks - 1, clock)
        return [(tick, track.expected(time)) for tick, time in ends] if track else []

    def sum_up(self, settings: Settings) -> Lesson:
        bank = self.shown_bank(settings).prepared() if self.learner.noise else None
        if bank is not None and len(bank.entries) and settings.backend == "chip":
            chip_bank_of(bank, settings.bit_width)
        return Lesson(bank, self.learner.verdicts(), self.learner.collect_changes(), [])

    def shown_bank(self, settings: Settings, candidates: bool = False) -> Bank:
        """The learner's bank, with an id for the units of at least ``min_quality`` and for no others.

        The ``candidates`` are those that would be `mua` if they grew: their only fault is that they are too small.
        """
        bank = self.learner.bank()
        units, names = self.learner.units, self.learner.units.names()[self.learner.units.slots]
        is_shown = units.column("quality") >= QUALITIES.index(settings.min_quality)
        if candidates and settings.min_quality == "mua":
            is_shown |= (units.column("reason") == Reason.HASH) & ~units.column("asleep")
        shown = names[(units.column("owner_id") < 0) & is_shown]
        bank.entries["unit_id"] = np.where(np.isin(names, shown), names, -1)
        return bank

    def apply(self, lesson: Lesson, sample: int, late_ticks: int, outcome: GroupOutput) -> None:
        """Put in effect at ``sample`` a lesson whose block ended ``late_ticks`` before."""
        bank, old, changes = lesson.bank, self.labeller.bank, lesson.changes
        gone = {change.unit_id for change in changes if change.kind in ("merge", "retirement")}
        self.ended += [unit for unit in self.units(ended=False) if unit.unit in gone] if gone else []
        told = any(self.reflex.offsets)
        outcome.events += [Event(kind, sample, *ids) for kind, *ids in changes if kind != "jump" or not told]
        if bank is not None:
            known = old.noise.faults if old else []
            outcome.bad_channels += [fault for fault in bank.noise.faults if fault not in known]
            if old and bank.noise.gain != old.noise.gain:
                outcome.gain_steps.append((sample, bank.noise.gain / old.noise.gain))
            self.labeller.use(self.reflex.catch_up(bank, any(change.kind == "jump" for change in changes), late_ticks))
        for unit, verdict in lesson.verdicts.items():
            before = self.verdicts.get(unit, _NOISE)
            if verdict.quality != before.quality and unit < FIRST_NOISE_ID:
                outcome.verdicts.append((sample, unit, verdict))
        self.verdicts = lesson.verdicts

    def react(self, context: GroupContext, sample: int, outcome: GroupOutput, wait: bool) -> None:
        """In a live or frozen run, when the reflex has no room. Without ``wait``, a search may take effect late."""
        bank, frozen = self.labeller.bank, not context.settings.learn
        if (jump := self.reflex.judge(bank, frozen, wait)) and bank:
            # A frozen bank moves many times, so it is carried from where it was learned.
            start = self.shown_bank(context.settings) if frozen else bank
            self.labeller.use(self.reflex.moved(start, self.reflex.offsets if frozen else jump.ends))
            self.witness = None
            outcome.events.append(Event("jump", sample, -1, -1))

    def begin_recording(self, settings: Settings) -> None:
        """Start from what was learned of another recording."""
        self.learner.begin_recording()
        self.reflex.usual_misfit, self.reflex.block.filled, self.ended = UNKNOWN, 0, []
        self.reflex.finding, self.verdicts = None, self.learner.verdicts()
        if (bank := self.labeller.bank) is not None:
            entries = bank.entries.copy()
            entries["unit_id"] = self.shown_bank(settings).entries["unit_id"]
            self.labeller.use(replace(bank, entries=entries).prepared())
            if settings.causal and settings.motion and self.learner.track is not None:
                _ = self.reflex.transform(bank).carrier  # for the first search, which always comes

    def unit_numbers(self) -> Array:
        numbers = np.unique(self.labeller.bank.entries["unit_id"]) if self.labeller.bank else np.zeros(0, np.int64)
        return numbers[numbers >= 0]

    def units(self, ended: bool) -> list[UnitSummary]:
        entries = self.labeller.bank.entries if self.labeller.bank else np.zeros(0, ENTRY)
        rows = zip(*(entries[name].tolist() for name in ("unit_id", "peak_channel", "snr", "isolation")))
        largest = {row[0]: row for row in sorted(rows, key=lambda row: row[2]) if row[0] >= 0}  # of a unit's templates
        present = {unit: UnitSummary(*row, self.verdicts.get(unit, _UNJUDGED)) for unit, row in largest.items()}  # type: ignore[call-arg]
        return list(({unit.unit: unit for unit in self.ended if ended} | present).values())

    def networks(self, context: GroupContext) -> list[FrozenNetwork]:
        return frozen_networks(self.labeller.bank, context) if self.labeller.bank else []
