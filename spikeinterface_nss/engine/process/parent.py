"""The sorter's side: hands blocks to the learner's process, takes its lessons, and starts it again if it dies."""

import os
import time
from dataclasses import asdict, replace
from threading import Condition, Event, Thread, current_thread
from typing import Any

from ..._kernels import Array
from ...curation.verdict import Verdict
from ...frontend.noise import Noise
from ...learning.population import Change
from ...presets.adaptive import LIVE_BLOCK_S, Lesson
from ...presets.chip.labeller import chip_bank_of
from ...storage.container import PathLike, encode
from ...storage.learner import noise_section, read_noise
from ..model import Model
from ..online.executor import Homework
from ..online.schedule import Live
from .connection import Link, Order
from .messages import Message, bank_body, bank_of, ids_of, packed, unpacked
from .recycling import Recycler

MOST_WAITING = 3  # blocks of a group, that the learner has yet to answer; further ones are not learned from
BANKS_HELD = 3  # the one in effect, the one before it, and the next
SILENCE_S = 30.0  # a process that is waited for, and says nothing for this long, is taken for hung
RESTART_S = (0.05, 60.0)  # the pause before it is started again, which doubles while it keeps dying
REPEAT_S = 30.0
DIED = (
    "The learner's process ended with code {}. Spikes are labelled with the present units until it has started again."
)
SKIPPING = (
    f"The learner is over {MOST_WAITING * LIVE_BLOCK_S:g} s behind, so some signal is labelled and not learned from. "
    "New units will be found later."
)


class LearnerProcess:
    """Starts at once, so that it can load its libraries while the caller does. ``close`` ends it."""

    def __init__(self) -> None:
        self.news: list[str] = []  # for the user
        self.patience_s = 0.0  # a lesson is waited for until this long after its block was handed in
        self.changed, self.link = Condition(), Link()
        self.is_alive, self.is_stalled, self.is_settled = True, False, True
        self._closed, self._is_warm, self._told, self._heard = Event(), False, -REPEAT_S, time.monotonic()
        self._serial = self._asked = self._answered = 0  # of the model; of the calls to ``settle``
        self._opening: list[Order] = []  # what a new process needs before its learners
        self._tutors: list[ProcessTutor] = []
        self._groups: object = None  # of the model that it has
        self._memory = Recycler()
        self._reader = Thread(target=self._supervise, name="nss-from-learner", daemon=True)
        self._reader.start()

    def warm_up(self, backend: str, dense: bool) -> None:
        """Wait until it has loaded its kernels."""
        with self.changed:
            self._opening, link = [lambda: ({"kind": "warm", "backend": backend, "dense": dense}, None)], self.link
            link.orders.put(self._opening[0])
            self.changed.wait_for(lambda: self._is_warm or self.news)
        if not self._is_warm:
            self.close()
            raise OSError(f"The learner's process could not start: it ended with code {link.process.returncode}.")

    def take_on(self, model: Model) -> None:
        """From now on the model's learners are here, and its own are out of date until ``settle``."""
        if model.groups is self._groups:
            return
        head = {"kind": "model", "settings": asdict(replace(model.settings, model=None)), "serial": self._serial + 1}
        head |= {"rate": model.sampling_frequency, "channels": model.num_channels}
        head["ids"] = None if model.adopted_ids is None else (model.adopted_ids.tolist(), model.first_new_id)
        loops = [loop for loop in model.loops if isinstance(loop, Live)]
        with self.changed:
            self._serial, self._opening[1:] = self._serial + 1, [lambda: (head, model.groups)]
            self._groups = model.groups
            self._tutors = [ProcessTutor(self, index, loop) for index, loop in enumerate(loops)]
            for order in self._opening[1], *(tutor.opening() for tutor in self._tutors):
                self.link.orders.put(order)

    def take_on_now(self, model: Model) -> None:
        """Before any sample comes. Sending a large probe's learner would hold up the first second's labels."""
        self.take_on(model)
        self.is_settled = False
        for loop in model.loops:
            if isinstance(loop, Live):
                loop.get_ready()
        self.settle()
        for bank in filter(None, (tutor.engine.labeller.bank for tutor in self._tutors)):
            encode(bank_body(bank, prepared=True), arrays := dict[str, Array]())
            self._memory.stock_up([array.nbytes for array in arrays.values()] * BANKS_HELD)

    def save_later(self, model: Model, path: PathLike) -> None:
        """Have it write what the model knows, once it has studied the blocks so far."""
        head = {"kind": "save", "path": os.path.abspath(path), "received": model.received}
        intake = asdict(replace(model.intake, unsurveyed=None))
        self.link.orders.put(lambda: (head, intake))

    def settle(self) -> None:
        """Wait for every lesson, and bring the model's own learners up to date."""
        with self.changed:
            if self.is_settled:
                return
            self._asked, self._heard, link = self._asked + 1, time.monotonic(), self.link
            head = {"kind": "settle", "serial": self._asked}
            link.orders.put(lambda: (head, None))
            while self._answered < self._asked and self.is_alive and self.link is link:
                if not self.changed.wait(SILENCE_S) and time.monotonic() - self._heard > SILENCE_S:
                    link.kill()
                    break
            self.is_settled = True
            for tutor in self._tutors:
                tutor.take_back()

    def take_news(self) -> list[str]:
        with self.changed:
            news, self.news = self.news, []
        return news

    def tell_of_skip(self) -> None:
        if time.monotonic() - self._told > REPEAT_S:
            self._told = time.monotonic()
            self.news.append(SKIPPING)

    def close(self) -> None:
        self._closed.set()
        self.link.kill()
        if self._reader is not current_thread():
            self._reader.join(1.0)

    def _supervise(self) -> None:
        pause = RESTART_S[0]
        while True:
            began = time.monotonic()
            try:
                while not self._closed.is_set():
                    self._take(*self.link.receive(self._memory))
            except (EOFError, OSError):
                pass
            finally:
                self._mourn(self.link.close())
            pause = RESTART_S[0] if time.monotonic() - began > RESTART_S[1] else min(2 * pause, RESTART_S[1])
            if not self._restart(pause):
                return

    def _mourn(self, code: int) -> None:
        with self.changed:
            self.is_alive = False
            self.news += [] if self._closed.is_set() else [DIED.format(code)]
            for tutor in self._tutors:
                tutor.waiting = 0
            self.changed.notify_all()

    def _restart(self, pause: float) -> bool:
        while not self._closed.wait(pause):
            try:
                link = Link()
            except OSError:  # as when memory is short
                pause = min(2 * pause, RESTART_S[1])
                continue
            with self.changed:
                self.link, self.is_alive = link, True
                for order in *self._opening, *(tutor.opening() for tutor in self._tutors):
                    link.orders.put(order)
            return True
        return False

    def _take(self, head: dict[str, Any], body: Any) -> None:
        kind, tutors = head["kind"], self._tutors
        tutor = tutors[head["group"]] if head.get("model") == self._serial and head["group"] < len(tutors) else None
        lesson = tutor.lesson_of(head, body) if tutor and kind == "lesson" else None
        with self.changed:
            self._heard, self.is_stalled, self._is_warm = time.monotonic(), False, self._is_warm or kind == "warm"
            if kind == "settled":
                self._answered = head["serial"]
            elif kind == "news":
                self.news.append(head["text"])
            elif tutor and head["model"] == self._serial:
                tutor.keep(lesson, head["ticks"]) if lesson else tutor.keep_copy(body, head["ticks"])
            self.changed.notify_all()


class ProcessTutor:
    """One group's part in a LearnerProcess, whose lock guards it. Ticks count all blocks since it was made."""

    def __init__(self, process: LearnerProcess, index: int, loop: Live) -> None:
        self.process, self.index, self.engine, self.context = process, index, loop.engine, loop.context
        self.waiting, self.handed_at = 0, 0.0
        self.handed = self.learned = self.stretch = 0  # ticks: in all; in lessons; and before this stretch
        self.ready: Lesson | None = None
        self.noise: Noise | None = None  # of the last lesson
        self.copy: tuple[Array | None, int] = None, 0  # of the learner, and its ticks; at first the engine's own
        self.ids, self.next_id = ids_of(loop.engine.learner), loop.engine.learner.next_id  # as the lessons have told
        loop.tutor = self

    def hand_in(self, homework: Homework) -> None:
        process = self.process
        with process.changed:
            link, ticks, self.handed = process.link, self.handed, self.handed + homework.block.filled
            if not process.is_alive:
                homework.done()
            elif self.waiting >= MOST_WAITING:
                process.tell_of_skip()
                homework.done()
            else:
                self.waiting, self.handed_at, process.is_settled = self.waiting + 1, time.monotonic(), False
                link.orders.put(lambda: self._block(homework, ticks, link))
                link.orders.put(homework.done)

    def collect(self) -> int:
        process = self.process
        with process.changed:
            if (
                self.waiting
                and not process.is_stalled
                and (left := self.handed_at + process.patience_s - time.monotonic()) > 0
            ):
                process.is_stalled = not process.changed.wait_for(lambda: not self.waiting, left)
            self._hand_over()
            return self.handed - self.learned

    def settle(self) -> None:
        self.process.settle()

    def end_stretch(self) -> None:
        with self.process.changed:
            self.stretch, self.ready = self.handed, self.ready and self.ready._replace(path=[])

    def opening(self) -> Order:
        """Gives a new process the learner."""
        (data, ticks), learner = self.copy, self.engine.learner
        head = {"kind": "learner", "ticks": ticks, "ids": sorted(self.ids), "next_id": self.next_id}
        return lambda: (head, packed(learner) if data is None else data)

    def lesson_of(self, head: dict[str, Any], body: dict[str, Any]) -> Lesson:
        bank, settings = None, self.context.settings
        self.noise = read_noise(body.get("noise")) or self.noise
        if "bank" in body and self.noise:
            bank = bank_of(body["bank"], self.noise, self.engine.learner.neighbourhoods)
            vars(bank)["origin"] = self.process.link, head["ticks"]  # the process has it still, under this number
            if settings.backend == "chip" and len(bank.entries):
                chip_bank_of(bank, settings.bit_width)
        verdicts = {name: Verdict(*verdict) for name, *verdict in head["verdicts"]}
        return Lesson(bank, verdicts, [Change(*change) for change in head["changes"]], body["path"])

    def keep(self, lesson: Lesson, ticks: int) -> None:
        lesson = lesson if ticks > self.stretch else lesson._replace(path=[])
        self.ready, self.learned, self.waiting = lesson.after(self.ready), ticks, self.waiting - 1
        self._note(lesson.changes)

    def keep_copy(self, data: Array, ticks: int) -> None:
        self.copy = data, ticks

    def take_back(self) -> None:
        """The last copy becomes the engine's learner. It is an old one only if the process has died or hung."""
        engine, (data, ticks) = self.engine, self.copy
        self._hand_over()
        if ticks < self.learned or data is not None:
            data = packed(engine.learner) if data is None else data
            engine.learner = unpacked(data, self.context.group, sorted(self.ids), self.next_id)
        if ticks < self.learned:
            self._note(engine.learner.changes)
            engine.lesson = engine.sum_up(self.context.settings).after(engine.lesson)

    def _hand_over(self) -> None:
        if self.ready:
            self.engine.lesson, self.ready = self.ready.after(self.engine.lesson), None

    def _note(self, changes: list[Change]) -> None:
        for kind, unit, _ in changes:
            self.ids.add(unit) if kind in ("birth", "split") else self.ids.discard(unit)
            self.next_id = max(self.next_id, unit + 1)

    def _block(self, homework: Homework, ticks: int, link: Link) -> Message:
        signal, seen, end = homework.opened()
        body: dict[str, Any] = {"signal": signal}
        maker, origin = vars(seen.bank).get("origin", (None, None)) if seen else (None, None)
        if seen:
            body["seen"] = seen[1:]
            if maker is not link:
                origin, body["bank"], body["noise"] = None, bank_body(seen.bank, False), noise_section(seen.bank.noise)
        head = {"kind": "block", "group": self.index, "ticks": ticks, "end": end, "origin": origin}
        return head | {"awaited": self.process.patience_s > 0}, body
