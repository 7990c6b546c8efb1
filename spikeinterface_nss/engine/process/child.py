"""The learner's process: studies the blocks that it is sent, in order, and answers with lessons."""

import gc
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

from ..._kernels import Array
from ...frontend.blocks import TICK_S
from ...frontend.intake import Intake
from ...frontend.layout import Group
from ...frontend.noise import Noise
from ...matching.bank import Bank
from ...matching.scanner import Evidence
from ...parameters import Settings
from ...presets.adaptive import LIVE_BLOCK_S, Adaptive
from ...presets.parts import GroupContext
from ...storage.learner import noise_section, read_noise
from ..model import Model
from ..online.executor import study
from ..online.warmup import warm_up
from .messages import GREETING, bank_body, bank_of, packed, receive, send, unpacked
from .priority import Priority, give_way

WATCH_S = 0.1
BANKS_KEPT = 5  # more than can be made while one labels a block, and that block waits its turn
#: The sorter's process keeps a copy of each learner, from which to start this one again. It is renewed when the set of
#: units has changed, and at least this often; but only while that takes under this share of the time.
COPY_S, COPY_SHARE = 30.0, 0.05


@dataclass
class Pupil:
    engine: Adaptive
    ticks: int  # that have been studied or skipped
    copied: int  # of those, when it was last copied
    is_changed: bool = False  # its set of units, since then
    banks: dict[int, Bank] = field(default_factory=dict)  # that were sent, by the ticks then
    noise: Noise | None = None  # that was sent last


class Child:
    """Each public method is a kind of message."""

    def __init__(self, output: IO[bytes]) -> None:
        self._output, self._lock, self._next_copy = output, Lock(), 0.0
        self._saver: Thread | None = None
        self.priority = Priority()

    def warm(self, _: None, backend: str, dense: bool) -> None:
        warm_up("adaptive", backend, dense)
        gc.freeze()
        self._send({"kind": "warm"})

    def model(
        self, groups: list[Any], serial: int, settings: dict[str, Any], rate: float, channels: int, ids: Any
    ) -> None:
        self._model = Model(Settings(**settings), rate, channels, [Group(**group) for group in groups], [])
        if ids:
            self._model.adopted_ids, self._model.first_new_id = np.array(ids[0], np.int64), ids[1]
        self._serial, self._pupils = serial, list[Pupil]()

    def learner(self, data: Array, ticks: int, ids: list[int], next_id: int) -> None:
        """Of the next group."""
        model = self._model
        group = model.groups[len(self._pupils)]
        engine = Adaptive.assemble(GroupContext(model.settings, model.sampling_frequency, group))
        engine.learner = unpacked(data, group, ids, next_id)
        model.engines.append(engine)
        self._pupils.append(Pupil(engine, ticks, ticks))

    def block(self, body: dict[str, Any], group: int, ticks: int, end: int, origin: int | None) -> None:
        """It comes after so many ``ticks``, and was labelled with the bank of this ``origin``, or with the body's."""
        pupil, signal = self._pupils[group], body["signal"]
        learner, bank = pupil.engine.learner, pupil.banks.get(origin or 0)
        if "bank" in body and (noise := read_noise(body["noise"])):
            bank = bank_of(body["bank"], noise, learner.neighbourhoods)
        learner.clock += (ticks - pupil.ticks) * TICK_S
        pupil.ticks = ticks + len(signal.valid)
        seen = Evidence(bank, *body["seen"]) if bank else None
        lesson = study(pupil.engine, self._model.settings, signal, seen, end)
        kept = list(pupil.banks.items())[1 - BANKS_KEPT :]
        pupil.banks = {key: old for key, old in kept if key >= (origin or 0)}
        answer: dict[str, Any] = {"path": lesson.path}
        if lesson.bank:
            answer["bank"] = bank_body(lesson.bank, prepared=True)
            answer["noise"] = None if lesson.bank.noise is pupil.noise else noise_section(lesson.bank.noise)
            pupil.banks[pupil.ticks], pupil.noise = lesson.bank, lesson.bank.noise
        verdicts = [(name, *verdict) for name, verdict in lesson.verdicts.items()]
        self._tell(group, "lesson", answer, verdicts=verdicts, changes=lesson.changes)
        pupil.is_changed |= bool(lesson.changes)
        if (pupil.is_changed or (pupil.ticks - pupil.copied) * TICK_S > COPY_S) and self._next_copy < time.monotonic():
            started = time.monotonic()
            self._copy(group)
            self._next_copy = max(self._next_copy, started - LIVE_BLOCK_S) + (time.monotonic() - started) / COPY_SHARE

    def settle(self, _: None, serial: int) -> None:
        if self._saver:
            self._saver.join()
        for group, pupil in enumerate(self._pupils):
            if pupil.copied < pupil.ticks:
                self._copy(group)
        self._send({"kind": "settled", "serial": serial})

    def save(self, intake: dict[str, Any], path: str, received: int) -> None:
        if not (self._saver and self._saver.is_alive()):
            self._model.intake, self._model.received = Intake(**intake), received
            given = self._model.at_rest().save_later(path), self.priority.has_spare()
            self._saver = Thread(target=self._write, args=given, daemon=True)
            self._saver.start()

    def _write(self, write: Callable[[], None], is_idle: bool) -> None:
        if is_idle:
            give_way()
        try:
            write()
        except OSError as error:
            text = f"The model could not be saved, and the previous one stands: {error.strerror}."
            self._send({"kind": "news", "text": text})

    def _copy(self, group: int) -> None:
        pupil = self._pupils[group]
        pupil.copied, pupil.is_changed = pupil.ticks, False
        self._tell(group, "copy", packed(pupil.engine.learner))

    def _tell(self, group: int, kind: str, body: Any, **more: Any) -> None:
        self._send(
            {"kind": kind, "model": self._serial, "group": group, "ticks": self._pupils[group].ticks} | more, body
        )

    def _send(self, head: dict[str, Any], body: Any = None) -> None:
        with self._lock:
            send(self._output, head, body)


def main(parent: int) -> None:
    output = os.fdopen(os.dup(sys.stdout.fileno()), "wb", 1 << 16)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # a stray print would garble the messages
    if os.name == "posix":
        Thread(target=_watch, args=[parent], daemon=True).start()
    child = Child(output)
    with suppress(EOFError, BrokenPipeError):
        output.write(GREETING)
        while True:
            head, body = receive(sys.stdin.buffer)
            awaited = head.pop("awaited", True)
            child.priority.run(partial(getattr(child, head.pop("kind")), body, **head), awaited)
            del body
    os._exit(0)


def _watch(parent: int) -> None:
    """The pipe closes when the parent ends, unless a fork of the parent still holds it."""
    while os.getppid() == parent:
        time.sleep(WATCH_S)
    os._exit(0)
