"""``preset="adaptive"``: the parts that sort one group of channels.

samples ─ filter ─ whiten, match and peel ─ classify ─ spikes
                         ▲        │
                       Bank    Evidence
                         │        ▼
                          learning

The learner's work reaches the matcher as a ``ModelUpdate``: ``build_update`` makes one, and ``Adaptive.apply`` puts it
in effect. When that happens is up to a schedule in ``engine``.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..curation.verdict import Verdict
from ..frontend.blocks import TICK_S, Block
from ..frontend.conditioner import Conditioner, Design, Signal
from ..learning.bank import build_shown_bank, verdicts_of
from ..learning.loop import begin_recording
from ..learning.motion.corrector import JumpCorrector
from ..learning.motion.jumps import UNKNOWN_MISFIT
from ..learning.motion.tracking import MotionTracker
from ..learning.state import LearnerState, UnitChange, collect_changes
from ..learning.units import FIRST_NOISE_ID
from ..matching.bank import ENTRY, Bank
from ..matching.match_buffer import MatchBuffer
from ..matching.shapes import Neighbourhoods
from ..network.frozen import FrozenNetwork
from ..parameters import Settings
from .chip.labeller import ChipLabeller, chip_bank_of
from .freezing import frozen_networks
from .labeller import DRAIN_TICKS, Labeller, design_of
from .parts import Event, GroupContext, GroupOutput, UnitSummary

#: A live block is long enough for a unit of a few Hz to fire, and for a fit of the noise. Learning may take as long.
LIVE_BLOCK_S = 1.5

#: Ticks, each with the tissue's displacement at the tracker's knots.
MotionPath = list[tuple[int, Array]]


class ModelUpdate(NamedTuple):
    """All that the learner hands to the labeller and the user."""

    bank: Bank | None
    verdicts: dict[int, Verdict]  # by reported id
    changes: list[UnitChange]
    motion: MotionPath
    implant_log_ratio: float | None = None  # for the saved model's being of this implant, if the links were reviewed

    def after(self, earlier: "ModelUpdate | None") -> "ModelUpdate":
        """With what an ``earlier`` one, which never took effect, has to tell."""
        if earlier is None:
            return self
        return self._replace(
            changes=earlier.changes + self.changes,
            motion=earlier.motion + self.motion,
            implant_log_ratio=earlier.implant_log_ratio if self.implant_log_ratio is None else self.implant_log_ratio,
        )


def build_update(learner: LearnerState, settings: Settings) -> ModelUpdate:
    """Its bank comes with all of its tables, so that the labeller need not make them."""
    bank = build_shown_bank(learner, settings).prepared() if learner.noise else None
    if bank is not None and len(bank.entries) and settings.backend == "chip":
        chip_bank_of(bank, settings.bit_width)
    return ModelUpdate(bank, verdicts_of(learner), collect_changes(learner), [])


def motion_during(learner: LearnerState, start: int, num_ticks: int) -> MotionPath:
    """At both ends of the signal that was just learned, which began at the tick ``start``."""
    if learner.tracker is None:
        return []
    return [
        (start, learner.tracker.expected(learner.clock_s - num_ticks * TICK_S)),
        (start + num_ticks - 1, learner.tracker.expected(learner.clock_s)),
    ]


@dataclass
class Adaptive:
    conditioner: Conditioner  # filters
    labeller: Labeller  # whitens, matches and classifies, with the bank that is in effect
    learner: LearnerState  # from which the next bank is made
    block: Block  # live: the signal that the learner has yet to see
    corrector: JumpCorrector  # live or frozen: shifts the bank as soon as the probe jumps
    verdicts: dict[int, Verdict] = field(default_factory=dict)  # those in effect
    pending_update: ModelUpdate | None = None  # live: learned, and not yet in effect
    ended: list[UnitSummary] = field(default_factory=list)  # merged or retired, as they last were
    match_buffer: MatchBuffer | None = None  # live: the block's matches so far, unless its bank has changed
    chip: ChipLabeller = field(default_factory=ChipLabeller)  # labels in the labeller's place, if the backend says so

    drain_ticks = DRAIN_TICKS

    @classmethod
    def assemble(cls, context: GroupContext) -> "Adaptive":
        neighbourhoods = Neighbourhoods.of(context.group.locations, joined=context.group.joined)
        return cls._around(LearnerState(neighbourhoods, tracker=MotionTracker.along(neighbourhoods)), context)

    def at_rest(self, context: GroupContext) -> "Adaptive":
        """With the same learner, and no stream."""
        return self._around(self.learner, context)

    @classmethod
    def _around(cls, learner: LearnerState, context: GroupContext) -> "Adaptive":
        num_channels = len(context.group.channels)
        bank = build_shown_bank(learner, context.settings) if learner.noise else None
        return cls(
            conditioner=Conditioner.at_rest(num_channels, design_of(context)),
            labeller=Labeller.at_rest(num_channels, bank),
            learner=learner,
            block=Block.empty(num_channels, LIVE_BLOCK_S),
            corrector=JumpCorrector.at_rest(num_channels),
            verdicts=verdicts_of(learner),
        )

    @property
    def decided_ticks(self) -> int:
        """No spike is still to come from so many of a stream's first ticks."""
        return self.labeller.ticks - self.drain_ticks

    def peak_of(self, unit: int) -> tuple[float, float] | None:
        """A unit's peak and its channel's noise level, on a scale that a step of gain does not change."""
        bank = self.labeller.bank
        rows = np.flatnonzero(self._entries()["unit_id"] == unit)
        if bank is None or not len(rows):
            return None
        entry = bank.entries[rows[bank.entries["snr"][rows].argmax()]]
        level = float(bank.noise.levels[entry["peak_channel"]] / bank.noise.gain)
        return float(entry["snr"]) * level, level

    def design(self, context: GroupContext) -> Design:
        return design_of(context)._replace(stagger=context.stagger)

    def label(self, signal: Signal, context: GroupContext, output: GroupOutput, last: bool) -> None:
        if context.settings.backend == "chip":
            self.chip.label(signal, self.labeller, context, output)
        else:
            self.labeller.label(signal, context, output)

    def close(self, context: GroupContext, received: int, output: GroupOutput) -> None:
        """End a stretch of ``received`` samples."""
        self.labeller.close(context, received, output)
        self.chip = ChipLabeller()
        self.labeller = Labeller.at_rest(len(context.group.channels), self.labeller.bank)

    def apply(self, update: ModelUpdate, sample: int, late_ticks: int, output: GroupOutput) -> None:
        """Put in effect at ``sample`` an update whose block ended ``late_ticks`` before, and report what changes."""
        gone = {change.unit_id for change in update.changes if change.kind in ("merge", "retirement")}
        if gone:
            self.ended += [unit for unit in self.units(ended=False) if unit.unit in gone]
        is_jump_reported = any(self.corrector.offsets_um)
        for change in update.changes:
            if change.kind != "jump" or not is_jump_reported:
                output.events.append(Event(change.kind, sample, change.unit_id, change.other_id))

        if update.bank is not None:
            self._report_noise(update.bank, sample, output)
            has_jumped = any(change.kind == "jump" for change in update.changes)
            self.labeller.use(self.corrector.catch_up(update.bank, has_jumped, late_ticks))

        for unit_id, verdict in update.verdicts.items():
            old_quality = self.verdicts[unit_id].quality if unit_id in self.verdicts else "noise"
            if verdict.quality != old_quality and unit_id < FIRST_NOISE_ID:
                output.verdicts.append((sample, unit_id, verdict))
        self.verdicts = update.verdicts
        if update.implant_log_ratio is not None:
            output.implant_log_ratio = update.implant_log_ratio

    def use_what_was_learned(self, settings: Settings) -> None:
        """At once, outside any stream."""
        self.apply(build_update(self.learner, settings), 0, 0, GroupOutput())

    def _report_noise(self, bank: Bank, sample: int, output: GroupOutput) -> None:
        old = self.labeller.bank
        known_faults = old.noise.faults if old else []
        output.bad_channels += [fault for fault in bank.noise.faults if fault not in known_faults]
        output.note_noise_change(sample, old.noise if old else None, bank.noise)

    def correct_jump(self, context: GroupContext, sample: int, output: GroupOutput, wait: bool) -> None:
        """When the corrector has no room. Without ``wait``, a search may take effect late."""
        bank = self.labeller.bank
        is_frozen = not context.settings.learn
        jump = self.corrector.step(bank, is_frozen, wait)
        if jump is None or bank is None:
            return
        if is_frozen:  # such a bank moves many times, so it is shifted from where it was learned
            bank = self.corrector.shifted(build_shown_bank(self.learner, context.settings), self.corrector.offsets_um)
        else:
            bank = self.corrector.shifted(bank, jump.ends_um)
        self.labeller.use(bank)
        self.match_buffer = None
        output.events.append(Event("jump", sample, -1, -1))

    def begin_recording(self, settings: Settings) -> None:
        """Start from what was learned of another recording."""
        begin_recording(self.learner)
        self.corrector.usual_misfit = UNKNOWN_MISFIT
        self.corrector.block.filled = 0
        self.corrector.pending_result = None
        self.ended = []
        self.verdicts = verdicts_of(self.learner)
        bank = self.labeller.bank
        if bank is None:
            return
        entries = bank.entries.copy()
        entries["unit_id"] = build_shown_bank(self.learner, settings).entries["unit_id"]
        self.labeller.use(replace(bank, entries=entries).prepared())
        if settings.causal and settings.motion and self.learner.tracker is not None:
            _ = self.corrector.transform(bank).shift_model  # for the first search, which always comes

    def unit_numbers(self) -> Array:
        numbers = np.unique(self._entries()["unit_id"])
        return numbers[numbers >= 0]

    def units(self, ended: bool) -> list[UnitSummary]:
        """The units in effect; with ``ended``, those that were merged or retired too."""
        summaries = {unit.unit: unit for unit in self.ended} if ended else {}
        rows = self._entries()[["unit_id", "peak_channel", "snr", "isolation"]].tolist()
        for unit_id, peak_channel, snr, isolation in sorted(rows, key=lambda row: row[2]):  # its largest template last
            if unit_id >= 0:
                verdict = self.verdicts.get(unit_id, Verdict())
                summaries[unit_id] = UnitSummary(unit_id, peak_channel, snr, isolation, verdict)
        return list(summaries.values())

    def networks(self, context: GroupContext) -> list[FrozenNetwork]:
        return frozen_networks(self.labeller.bank, context) if self.labeller.bank else []

    def _entries(self) -> Array:
        return self.labeller.bank.entries if self.labeller.bank else np.zeros(0, ENTRY)
