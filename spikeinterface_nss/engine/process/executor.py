"""Sends one group's blocks to the learner's process, and keeps its updates until the schedule asks for them."""

import time
from typing import TYPE_CHECKING, Any

from ..._kernels import Array
from ...curation.verdict import Verdict
from ...frontend.noise import Noise
from ...learning.state import UnitChange
from ...matching.bank import Bank
from ...presets.adaptive import ModelUpdate, build_update
from ...presets.chip.labeller import chip_bank_of
from ...storage.learner import noise_section, read_noise
from ...storage.serialiser import Allocator, Message
from ..online.executor import TrainingBlock
from ..online.schedule import OnlineSchedule
from .changed_rows import with_known_rows
from .connection import ChildConnection, Request
from .messages import bank_body, bank_of, ids_of, pack_learner, unpack_learner

if TYPE_CHECKING:
    from .parent import LearnerProcess

#: While the learner has yet to answer this many of a group's blocks, further ones are not learned from.
MAX_WAITING_BLOCKS = 3


class ProcessExecutor:
    """A ``LearnerExecutor``, which the process's lock guards. Its ticks count all blocks since it was made."""

    def __init__(self, process: "LearnerProcess", index: int, schedule: OnlineSchedule) -> None:
        self.process = process
        self.index = index
        self.engine = schedule.engine
        self.context = schedule.context

        self.num_waiting = 0  # blocks that have yet to be answered
        self.submitted_at = 0.0  # by time.monotonic
        self.submitted_ticks = 0
        self.learned_ticks = 0
        self.stretch_start = 0  # the tick at which the present stretch began

        self.update: ModelUpdate | None = None  # that has come, and is not yet the engine's
        self.noise: Noise | None = None  # of the last update
        self.bank: Bank | None = None  # likewise
        self.backup: Array | None = None  # of the learner; at first, the engine's own is that
        self.backup_ticks = 0
        self.told_ids = ids_of(self.engine.learner)  # as the updates have told
        self.next_id = self.engine.learner.next_id

    # For the schedule.

    def submit(self, training: TrainingBlock) -> None:
        process = self.process
        with process.changed:
            ticks = self.submitted_ticks
            self.submitted_ticks += training.block.filled
            if not process.is_alive:
                training.release()
            elif self.num_waiting >= MAX_WAITING_BLOCKS:
                process.warn_of_skip()
                training.release()
            else:
                self.num_waiting += 1
                self.submitted_at = sent_at = time.monotonic()
                process.is_settled = False
                connection = process.connection
                connection.requests.put(lambda: self._block_message(training, ticks, connection, sent_at))
                connection.requests.put(training.release)

    def collect(self) -> int:
        process = self.process
        with process.changed:
            left_s = self.submitted_at + process.patience_s - time.monotonic()
            if self.num_waiting and not process.is_stalled and left_s > 0:
                process.is_stalled = not process.changed.wait_for(lambda: not self.num_waiting, left_s)
            self._hand_over()
            return self.submitted_ticks - self.learned_ticks

    def settle(self) -> None:
        self.process.settle()

    def end_stretch(self) -> None:
        with self.process.changed:
            self.stretch_start = self.submitted_ticks
            if self.update:
                self.update = self.update._replace(motion=[])

    # For the process.

    def opening(self) -> Request:
        """Gives a new process the learner."""
        backup = self.backup
        learner = self.engine.learner
        head = {"kind": "learner", "ticks": self.backup_ticks, "ids": sorted(self.told_ids), "next_id": self.next_id}
        return lambda: (head, pack_learner(learner) if backup is None else backup)

    def decode_update(self, head: dict[str, Any], body: dict[str, Any], allocate: Allocator) -> ModelUpdate:
        settings = self.context.settings
        self.noise = read_noise(body.get("noise")) or self.noise
        bank = None
        if "bank" in body and self.noise:
            whole = with_known_rows(body["bank"], self.bank, allocate)
            bank = bank_of(whole, self.noise, self.engine.learner.neighbourhoods)
            self.bank = bank
            bank.derived.maker = self.process.connection, head["ticks"]
            if settings.backend == "chip" and len(bank.entries):
                chip_bank_of(bank, settings.bit_width)
        verdicts = {unit_id: Verdict(*verdict) for unit_id, *verdict in head["verdicts"]}
        changes = [UnitChange(*change) for change in head["changes"]]
        return ModelUpdate(bank, verdicts, changes, body["motion"], head["implant_log_ratio"])

    def keep_update(self, update: ModelUpdate, ticks: int) -> None:
        if ticks <= self.stretch_start:
            update = update._replace(motion=[])
        self.update = update.after(self.update)
        self.learned_ticks = ticks
        self.num_waiting -= 1
        self._note_ids(update.changes)

    def keep_backup(self, data: Array, ticks: int) -> None:
        self.backup = data
        self.backup_ticks = ticks

    def restore_learner(self) -> None:
        """The backup becomes the engine's learner. It is an old one only if the process has died or hung."""
        engine = self.engine
        self._hand_over()
        is_old = self.backup_ticks < self.learned_ticks
        if is_old or self.backup is not None:
            data = pack_learner(engine.learner) if self.backup is None else self.backup
            engine.learner = unpack_learner(data, self.context.group, sorted(self.told_ids), self.next_id)
        if is_old:
            self._note_ids(engine.learner.changes)
            engine.pending_update = build_update(engine.learner, self.context.settings).after(engine.pending_update)

    def _hand_over(self) -> None:
        if self.update:
            self.engine.pending_update = self.update.after(self.engine.pending_update)
            self.update = None

    def _note_ids(self, changes: list[UnitChange]) -> None:
        for change in changes:
            if change.kind in ("birth", "split"):
                self.told_ids.add(change.unit_id)
            else:
                self.told_ids.discard(change.unit_id)
            self.next_id = max(self.next_id, change.unit_id + 1)

    def _block_message(
        self, training: TrainingBlock, ticks: int, connection: ChildConnection, sent_at: float
    ) -> Message:
        signal, evidence = training.content()
        body: dict[str, Any] = {"signal": signal}
        bank_number = None
        if evidence:
            body["evidence"] = evidence[1:]
            maker = evidence.bank.derived.maker
            if maker and maker[0] is connection:
                bank_number = maker[1]
            else:
                body["bank"] = bank_body(evidence.bank, with_tables=False)
                body["noise"] = noise_section(evidence.bank.noise)
        head = {"kind": "block", "group": self.index, "ticks": ticks, "end": training.end, "bank_number": bank_number}
        is_awaited = self.process.patience_s > 0
        return head | {"awaited": is_awaited, "sent_at": None if is_awaited else sent_at}, body
