"""The sorter's side of the learner's process: starts it, takes its answers, and starts it again if it dies."""

import os
import time
from dataclasses import asdict, replace
from threading import Condition, Event, Thread, current_thread
from typing import Any

from ..._kernels import Array
from ...presets.adaptive import LIVE_BLOCK_S
from ...storage.container import PathLike
from ...storage.serialiser import encode
from ..model import Model
from ..online.schedule import OnlineSchedule
from .connection import ChildConnection, Request
from .executor import MAX_WAITING_BLOCKS, ProcessExecutor
from .messages import bank_body
from .recycling import Recycler

#: A group holds this many banks: the one in effect, the one before it, and the next.
BANKS_HELD = 3
#: A process that is waited for, and says nothing for this long, is taken for hung.
MAX_SILENCE_S = 30.0
#: The pause before it is started again. That doubles while it keeps dying.
MIN_RESTART_S = 0.05
#: The pause grows no longer than this.
MAX_RESTART_S = 60.0
#: The user is told of skipped blocks no more often than this.
REPEAT_WARNING_S = 30.0
DIED = (
    "The learner's process ended with code {}. Spikes are labelled with the present units until it has started again."
)
SKIPPING = (
    f"The learner is over {MAX_WAITING_BLOCKS * LIVE_BLOCK_S:g} s behind, so some signal is labelled and not learned "
    "from. New units will be found later."
)


class LearnerProcess:
    """Starts at once, so that it can load its libraries while the caller does. ``close`` ends it."""

    def __init__(self) -> None:
        self.warnings: list[str] = []  # until they are collected
        self.patience_s = 0.0  # an update is waited for until this long after its block was submitted
        self.changed = Condition()  # which guards all of this, and the executors
        self.connection = ChildConnection()
        self.is_alive = True
        self.is_stalled = False  # it was waited for in vain, and has said nothing since
        self.is_settled = True  # the model's own learners are up to date

        self._closed = Event()
        self._is_warm = False
        self._warned_at = -REPEAT_WARNING_S
        self._heard_at = time.monotonic()
        self._model_serial = 0
        self._settles_asked = 0
        self._settles_answered = 0
        self._opening: list[Request] = []  # what a new process needs before its learners
        self._executors: list[ProcessExecutor] = []
        self._groups: object = None  # of the model that it has
        self._memory = Recycler()
        self._reader = Thread(target=self._supervise, name="nss-from-learner", daemon=True)
        self._reader.start()

    def warm_up(self, backend: str, dense: bool) -> None:
        """Wait until it has loaded its kernels."""
        with self.changed:
            connection = self.connection
            self._opening = [lambda: ({"kind": "warm", "backend": backend, "dense": dense}, None)]
            connection.requests.put(self._opening[0])
            self.changed.wait_for(lambda: self._is_warm or self.warnings)
        if not self._is_warm:
            self.close()
            raise OSError(f"The learner's process could not start: it ended with code {connection.process.returncode}.")

    def take_on(self, model: Model) -> None:
        """From now on the model's learners are here, and its own are out of date until ``settle``."""
        if model.groups is self._groups:
            return
        head = {
            "kind": "model",
            "serial": self._model_serial + 1,
            "settings": asdict(replace(model.settings, model=None)),
            "rate": model.sampling_frequency,
            "channels": model.num_channels,
            "adopted": None if model.adopted_ids is None else (model.adopted_ids.tolist(), model.first_new_id),
        }
        schedules = _learning_schedules(model)
        with self.changed:
            self._model_serial += 1
            self._groups = model.groups
            self._opening[1:] = [lambda: (head, model.groups)]
            self._executors = [ProcessExecutor(self, index, schedule) for index, schedule in enumerate(schedules)]
            self.connection.requests.put(self._opening[1])
            for schedule, executor in zip(schedules, self._executors):
                schedule.executor = executor
                self.connection.requests.put(executor.opening())

    def take_on_now(self, model: Model) -> None:
        """Before any sample comes. Sending a large probe's learner would hold up the first second's labels."""
        self.take_on(model)
        self.is_settled = False
        for schedule in _learning_schedules(model):
            schedule.get_ready()
        self.settle()
        for executor in self._executors:
            bank = executor.engine.labeller.bank
            if bank is not None:
                arrays: dict[str, Array] = {}
                encode(bank_body(bank, with_tables=True), arrays)
                self._memory.stock_up([array.nbytes for array in arrays.values()] * BANKS_HELD)

    def save_later(self, model: Model, path: PathLike) -> None:
        """Have it write what the model knows, once it has learned from the blocks so far."""
        head = {"kind": "save", "path": os.path.abspath(path), "received": model.received}
        intake = asdict(replace(model.intake, unsurveyed=None))
        self.connection.requests.put(lambda: (head, intake))

    def settle(self) -> None:
        """Wait for every update, and bring the model's own learners up to date."""
        with self.changed:
            if self.is_settled:
                return
            self._settles_asked += 1
            self._heard_at = time.monotonic()
            head = {"kind": "settle", "serial": self._settles_asked}
            connection = self.connection
            connection.requests.put(lambda: (head, None))
            while self._settles_answered < self._settles_asked and self.is_alive and self.connection is connection:
                if not self.changed.wait(MAX_SILENCE_S) and time.monotonic() - self._heard_at > MAX_SILENCE_S:
                    connection.kill()
                    break
            self.is_settled = True
            for executor in self._executors:
                executor.restore_learner()

    def collect_warnings(self) -> list[str]:
        with self.changed:
            warnings = self.warnings
            self.warnings = []
        return warnings

    def warn_of_skip(self) -> None:
        if time.monotonic() - self._warned_at > REPEAT_WARNING_S:
            self._warned_at = time.monotonic()
            self.warnings.append(SKIPPING)

    def close(self) -> None:
        self._closed.set()
        self.connection.kill()
        if self._reader is not current_thread():
            self._reader.join(1.0)

    def _supervise(self) -> None:
        pause_s = MIN_RESTART_S
        while True:
            began = time.monotonic()
            try:
                while not self._closed.is_set():
                    self._take(*self.connection.receive(self._memory.allocate))
            except (EOFError, OSError):
                pass
            finally:
                self._note_exit(self.connection.close())
            has_lived_long = time.monotonic() - began > MAX_RESTART_S
            pause_s = MIN_RESTART_S if has_lived_long else min(2 * pause_s, MAX_RESTART_S)
            if not self._restart(pause_s):
                return

    def _note_exit(self, code: int) -> None:
        with self.changed:
            self.is_alive = False
            if not self._closed.is_set():
                self.warnings.append(DIED.format(code))
            for executor in self._executors:
                executor.num_waiting = 0
            self.changed.notify_all()

    def _restart(self, pause_s: float) -> bool:
        """Returns False if it was closed meanwhile."""
        while not self._closed.wait(pause_s):
            try:
                connection = ChildConnection()
            except OSError:  # as when memory is short
                pause_s = min(2 * pause_s, MAX_RESTART_S)
                continue
            with self.changed:
                self.connection = connection
                self.is_alive = True
                for request in *self._opening, *(executor.opening() for executor in self._executors):
                    connection.requests.put(request)
            return True
        return False

    def _take(self, head: dict[str, Any], body: Any) -> None:
        kind = head["kind"]
        executors = self._executors
        is_for_this_model = head.get("model") == self._model_serial and head["group"] < len(executors)
        executor = executors[head["group"]] if is_for_this_model else None
        update = None
        if executor and kind == "update":  # this takes time, so it comes before the lock
            update = executor.decode_update(head, body, self._memory.allocate)
        with self.changed:
            self._heard_at = time.monotonic()
            self.is_stalled = False
            if kind == "warm":
                self._is_warm = True
            elif kind == "settled":
                self._settles_answered = head["serial"]
            elif kind == "warning":
                self.warnings.append(head["text"])
            elif executor and head["model"] == self._model_serial:
                if update:
                    executor.keep_update(update, head["ticks"])
                else:
                    executor.keep_backup(body, head["ticks"])
            self.changed.notify_all()


def _learning_schedules(model: Model) -> list[OnlineSchedule]:
    return [schedule for schedule in model.schedules if isinstance(schedule, OnlineSchedule)]
