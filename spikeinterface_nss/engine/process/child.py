"""The learner's process: learns from the blocks that it is sent, in order, and answers each with an update."""

import gc
import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from threading import Lock, Thread
from typing import IO, Any

import numpy as np

from ... import _windows
from ..._kernels import Array
from ..._processes import become_helper
from ...frontend.blocks import TICK_S
from ...frontend.intake import Intake
from ...frontend.layout import Group
from ...frontend.noise import Noise
from ...learning.review.review import BIRTHS_S
from ...learning.state import LearnerState
from ...matching.bank import Bank
from ...matching.scanner import Evidence
from ...parameters import Settings
from ...presets.adaptive import LIVE_BLOCK_S, Adaptive, ModelUpdate
from ...presets.parts import GroupContext
from ...storage.learner import noise_section, read_noise
from ...storage.serialiser import write_message
from ..model import Model
from ..online.executor import learn_block
from ..online.warmup import warm_up
from .changed_rows import without_known_rows
from .messages import bank_body, bank_of, pack_learner, receive, unpack_learner
from .priority import Priority, give_way

#: It keeps this many banks, which is more than can be made while one labels a block, and that block waits its turn.
MAX_BANKS = 5
#: The sorter's process keeps a backup of each learner, from which to start this one again. That is renewed when the
#: set of units has changed, and at least this often.
BACKUP_S = 30.0
#: But only while backups take under this share of the time.
BACKUP_TIME_SHARE = 0.05
#: While a whole probe's units form, there is more to review than there is time. So that no block has to be skipped,
#: reviews stop this long after their block's end.
REVIEW_DEADLINE_S = LIVE_BLOCK_S + BIRTHS_S
#: They always get this long.
MIN_REVIEW_S = 0.2 * LIVE_BLOCK_S


@dataclass
class GroupLearner:
    state: LearnerState
    ticks: int  # that have been learned from or skipped
    backup_ticks: int  # the same, at the last backup
    has_changed: bool = False  # its set of units, since then
    banks: dict[int, Bank] = field(default_factory=dict)  # that were sent, by its ticks then
    noise: Noise | None = None  # that was sent last

    @property
    def is_backup_due(self) -> bool:
        return self.has_changed or (self.ticks - self.backup_ticks) * TICK_S > BACKUP_S


class Child:
    """Each public method takes a kind of message: its body first, and then the items of its head."""

    def __init__(self, output: IO[bytes]) -> None:
        self.priority = Priority()
        self._output = output
        self._lock = Lock()
        self._next_backup = 0.0  # by time.monotonic
        self._saver: Thread | None = None
        self._groups: list[GroupLearner] = []

    def warm(self, _: None, backend: str, dense: bool) -> None:
        warm_up("adaptive", backend, dense)
        gc.freeze()
        self._send({"kind": "warm"})

    def model(
        self, groups: list[Any], serial: int, settings: dict[str, Any], rate: float, channels: int, adopted: Any
    ) -> None:
        """A model without engines. A ``learner`` message follows for each group."""
        self._serial = serial
        self._groups = []
        self._model = Model(Settings(**settings), rate, channels, [Group(**group) for group in groups], [])
        if adopted:
            ids, self._model.first_new_id = adopted
            self._model.adopted_ids = np.array(ids, np.int64)

    def learner(self, data: Array, ticks: int, ids: list[int], next_id: int) -> None:
        """Of the next group."""
        model = self._model
        group = model.groups[len(self._groups)]
        engine = Adaptive.assemble(GroupContext(model.settings, model.sampling_frequency, group))
        engine.learner = unpack_learner(data, group, ids, next_id)
        model.engines.append(engine)
        self._groups.append(GroupLearner(engine.learner, ticks, ticks))

    def block(
        self, body: dict[str, Any], group: int, ticks: int, end: int, bank_number: int | None, sent_at: float | None
    ) -> None:
        """It comes after so many ``ticks``. It was labelled with the bank of this number, or with the body's.

        If the sorter will not wait for the update, ``sent_at`` is the time of the block's end, by ``time.monotonic``.
        """

        def seconds_left() -> float:
            if sent_at is None:
                return math.inf
            return max(sent_at + REVIEW_DEADLINE_S - time.monotonic(), MIN_REVIEW_S / len(self._groups))

        own = self._groups[group]
        bank = own.banks.get(bank_number or 0)
        noise = read_noise(body.get("noise"))
        if noise:
            bank = bank_of(body["bank"], noise, own.state.neighbourhoods)
        labelled = Evidence(bank, *body["evidence"]) if bank else None

        own.state.clock_s += (ticks - own.ticks) * TICK_S  # for the blocks that were skipped
        own.ticks = ticks + len(body["signal"].valid)
        update = learn_block(own.state, self._model.settings, body["signal"], labelled, end, seconds_left)
        newest = list(own.banks.items())[1 - MAX_BANKS :]
        own.banks = {number: old for number, old in newest if number >= (bank_number or 0)}
        self._send_update(group, update)

        own.has_changed |= bool(update.changes)
        started = time.monotonic()
        if own.is_backup_due and started > self._next_backup:
            self._send_backup(group)
            earned_s = (time.monotonic() - started) / BACKUP_TIME_SHARE
            self._next_backup = max(self._next_backup, started - LIVE_BLOCK_S) + earned_s

    def settle(self, _: None, serial: int) -> None:
        if self._saver:
            self._saver.join()
        for group, own in enumerate(self._groups):
            if own.backup_ticks < own.ticks:
                self._send_backup(group)
        self._send({"kind": "settled", "serial": serial})

    def save(self, intake: dict[str, Any], path: str, received: int) -> None:
        if self._saver and self._saver.is_alive():
            return
        self._model.intake = Intake(**intake)
        self._model.received = received
        write = self._model.at_rest().save_later(path)
        self._saver = Thread(target=self._write, args=[write, self.priority.has_spare()], daemon=True)
        self._saver.start()

    def _write(self, write: Callable[[], None], at_idle_priority: bool) -> None:
        if at_idle_priority:
            give_way()
        try:
            write()
        except OSError as error:
            text = f"The model could not be saved, and the previous one stands: {error.strerror}."
            self._send({"kind": "warning", "text": text})

    def _send_update(self, group: int, update: ModelUpdate) -> None:
        own = self._groups[group]
        body: dict[str, Any] = {"motion": update.motion}
        if update.bank:
            last_sent = next(reversed(own.banks.values()), None)
            body["bank"] = without_known_rows(bank_body(update.bank, with_tables=True), update.bank, last_sent)
            body["noise"] = None if update.bank.noise is own.noise else noise_section(update.bank.noise)
            own.banks[own.ticks] = update.bank
            own.noise = update.bank.noise
        verdicts = [(unit_id, *verdict) for unit_id, verdict in update.verdicts.items()]
        news = {"verdicts": verdicts, "changes": update.changes, "implant_log_ratio": update.implant_log_ratio}
        self._send(self._head("update", group) | news, body)

    def _send_backup(self, group: int) -> None:
        own = self._groups[group]
        own.backup_ticks = own.ticks
        own.has_changed = False
        self._send(self._head("backup", group), pack_learner(own.state))

    def _head(self, kind: str, group: int) -> dict[str, Any]:
        return {"kind": kind, "model": self._serial, "group": group, "ticks": self._groups[group].ticks}

    def _send(self, head: dict[str, Any], body: Any = None) -> None:
        with self._lock:
            write_message(self._output, head, body)


def main(parent_pid: int) -> None:
    _windows.lower_priority(_windows.BELOW_NORMAL_PRIORITY)
    child = Child(become_helper(parent_pid))
    with suppress(EOFError, BrokenPipeError):
        while True:
            head, body = receive(sys.stdin.buffer)
            is_awaited = head.pop("awaited", True)
            method = getattr(child, head.pop("kind"))
            child.priority.run(partial(method, body, **head), is_awaited)
            del body
    os._exit(0)
