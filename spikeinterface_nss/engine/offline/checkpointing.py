"""Saves a sort of a recording as it goes, so that after a kill it can go on to the very same spikes."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...curation.verdict import Verdict
from ...frontend.blocks import TICK_S, Block
from ...frontend.conditioner import Signal
from ...frontend.excerpts import Reader
from ...frontend.noise import Noise
from ...frontend.whitening import Whitener
from ...learning.history.recording import BlockSpan, History, Snapshot, UnitHistory
from ...learning.state import NewEvents
from ...learning.transform import WhiteningTransform
from ...presets.parts import Event, GroupOutput
from ...storage.checkpoint import read_checkpoint, write_checkpoint
from ...storage.folder import write_json
from ..model import Model
from ..output import Output
from ..schedule import Schedule
from .fingerprint import FingerprintReader
from .first_pass import BlockRecord, FirstPass, FirstPassProgress
from .second_pass import SecondPass, SecondPassProgress
from .source import SOURCE_FILE, check_code, check_signal, check_source, source_of
from .spool import Spool, SpoolEnd, SpoolEntry

CHECKPOINT_FILE = "checkpoint.npz"
SPOOL_FILE = "features.tmp"
#: A checkpoint is due after this much work. With the piece in hand and the write, that stays under a minute.
EVERY_S = 40.0


@dataclass
class SortProgress:
    """How far a sort has come."""

    is_second_pass: bool = False
    segment: int = 0
    sample: int = 0
    output: Output = field(default_factory=Output)
    spooled: list[SpoolEntry] = field(default_factory=list)  # the first of the output's arrays of spikes
    spool_end: SpoolEnd = SpoolEnd()


@dataclass
class SavedPass:
    """One group's pass. The history's transforms are numbers here, which count through ``noises``."""

    first: FirstPassProgress
    second: SecondPassProgress | None
    noises: list[Noise | None]  # None stands for the learner's own
    new_events: dict[int, NewEvents]  # the learner's, which a model file does not hold
    block_ticks: int  # the length of the block that is being filled
    block: Signal | None  # what it holds


_CLASSES = [
    *(SortProgress, SavedPass, FirstPassProgress, SecondPassProgress, BlockRecord, SpoolEntry, SpoolEnd),
    *(History, UnitHistory, Snapshot, BlockSpan, NewEvents, Noise, Whitener, Signal),
    *(Output, GroupOutput, Event, Verdict),
]


class Checkpointer:
    """Without a ``folder``, it saves nothing. If the folder has a checkpoint, the model becomes as it was there."""

    def __init__(
        self, folder: Path | None, model: Model, read: Reader, num_samples: list[int], cleaning: Mapping[str, Any]
    ) -> None:
        self.folder = folder
        self.model = model
        self.reader = FingerprintReader(read, num_samples)
        self.source = source_of(model, read, num_samples, cleaning) if folder else {}
        self.progress = SortProgress()
        self.passes: list[SavedPass | None] = []  # of the checkpoint, for each group
        self.saved_at = time.monotonic()
        if folder:
            self._open(folder, self.source)
        self.spool = Spool(folder and folder / SPOOL_FILE, self.progress.spool_end)
        self.progress.output.spikes = [spikes for entry in self.progress.spooled for spikes in self.spool.get(entry)]

    def _open(self, folder: Path, source: dict[str, Any]) -> None:
        if (folder / SOURCE_FILE).exists():
            has_checkpoint = (folder / CHECKPOINT_FILE).exists()
            if has_checkpoint:  # first, since another release may have other settings too
                check_code(folder, source)
            check_source(folder, source)
            if has_checkpoint:
                check_signal(folder, self.reader, self.model.num_channels)
                state, (self.progress, self.passes) = read_checkpoint(folder / CHECKPOINT_FILE, _CLASSES)
                self.model.restore(state)
                return
        self.note_source()

    def note_source(self) -> None:
        """With the fingerprint of all that has been read."""
        if self.folder:
            write_json(self.folder / SOURCE_FILE, self.source | {"signal": list(self.reader.fingerprint)})

    @property
    def has_resumed(self) -> bool:
        return bool(self.passes)

    def is_due(self) -> bool:
        return self.folder is not None and time.monotonic() - self.saved_at > EVERY_S

    def save(self, schedules: Sequence[Schedule]) -> None:
        assert self.folder
        progress = self.progress
        num_spooled = sum(len(entry.layouts) for entry in progress.spooled)
        progress.spooled.append(self.spool.put(progress.output.spikes[num_spooled:]))
        progress.spool_end = self.spool.sync()
        self.note_source()
        passes = [_saved_pass(schedule) for schedule in schedules]
        for schedule in schedules:
            schedule.settle()
        without_spikes = replace(progress, output=replace(progress.output, spikes=[]))
        write_checkpoint(self.folder / CHECKPOINT_FILE, self.model, (without_spikes, passes))
        self.saved_at = time.monotonic()

    def restore(self, first: FirstPass, index: int) -> FirstPass | SecondPass:
        """The pass that a group was in, given a new first one."""
        saved = self.passes[index]
        assert saved is not None
        learner = first.engine.learner
        learner.new_events = saved.new_events
        transforms = {
            number: learner.transform if noise is None else WhiteningTransform(noise, learner.neighbourhoods)
            for number, noise in enumerate(saved.noises)
        }
        first.progress = replace(saved.first, history=_with_transforms(saved.first.history, transforms))

        restored: FirstPass | SecondPass = first
        if saved.second is not None:
            restored = SecondPass(first)
            restored.progress = saved.second
        if saved.block is not None:
            restored.block = Block.empty(len(first.context.group.channels), saved.block_ticks * TICK_S)
            restored.block.add(saved.block)
        return restored


def forget_checkpoint(folder: Path) -> None:
    """Once the result is on the disk; and any file that a kill left half written."""
    for path in (folder / CHECKPOINT_FILE, folder / SPOOL_FILE, *folder.glob(".*.partial")):
        path.unlink(missing_ok=True)


def _saved_pass(schedule: Schedule) -> SavedPass | None:
    """Other schedules keep all that they know in the model."""
    if isinstance(schedule, FirstPass):
        first = schedule.progress
        second = None
    elif isinstance(schedule, SecondPass):
        first = schedule.first
        second = schedule.progress
    else:
        return None
    learner = schedule.engine.learner
    used = [span.transform for span in first.history.spans]
    used += [snapshot.transform for own in first.history.units.values() for snapshot in own.snapshots]
    numbers = {transform: number for number, transform in enumerate(dict.fromkeys(filter(None, used)))}
    return SavedPass(
        first=replace(first, history=_with_transforms(first.history, numbers)),
        second=second,
        noises=[None if transform is learner.transform else transform.noise for transform in numbers],
        new_events=learner.new_events,
        block_ticks=len(schedule.block.signal.valid) if schedule.block else 0,
        block=schedule.block.content() if schedule.block else None,
    )


def _with_transforms(history: History, others: dict[Any, Any]) -> History:
    """With ``others`` in place of its transforms: their numbers in a file, or the reverse."""

    def swapped(items: list[Any]) -> list[Any]:
        return [item._replace(transform=others.get(item.transform)) for item in items]

    units = {key: replace(own, snapshots=swapped(own.snapshots)) for key, own in history.units.items()}
    return History(units, swapped(history.spans))
