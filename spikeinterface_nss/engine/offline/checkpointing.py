"""Saves a sort of a recording as it goes, so that after a kill it can go on to the very same spikes."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...frontend.excerpts import Reader
from ...storage.checkpoint import read_checkpoint, write_checkpoint
from ...storage.folder import write_json
from ..model import Model
from ..output import Output
from ..schedule import Schedule
from .fingerprint import FingerprintReader
from .first_pass import FirstPass
from .saved_pass import PASS_CLASSES, SavedPass, restored_pass, saved_pass
from .second_pass import SecondPass
from .source import SOURCE_FILE, check_code, check_signal, check_source, source_of
from .spool import Packed, Spool, SpoolEnd, SpoolEntry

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


_CLASSES = [SortProgress, SpoolEnd, Output, *PASS_CLASSES]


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
        progress.spooled.append(self.spool.put(Packed.of(progress.output.spikes[num_spooled:])))
        progress.spool_end = self.spool.sync()
        self.note_source()
        passes = [saved_pass(schedule) for schedule in schedules]
        for schedule in schedules:
            schedule.settle()
        without_spikes = replace(progress, output=replace(progress.output, spikes=[]))
        write_checkpoint(self.folder / CHECKPOINT_FILE, self.model, (without_spikes, passes))
        self.saved_at = time.monotonic()

    def restore(self, first: FirstPass, index: int) -> FirstPass | SecondPass:
        """The pass that a group was in, given a new first one."""
        saved = self.passes[index]
        assert saved is not None
        return restored_pass(saved, first, self.spool)


def forget_checkpoint(folder: Path) -> None:
    """Once the result is on the disk; and any file that a kill left half written."""
    for path in (folder / CHECKPOINT_FILE, folder / SPOOL_FILE, *folder.glob(".*.partial")):
        path.unlink(missing_ok=True)
