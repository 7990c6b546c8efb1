"""The study of one block of a stream, and who does it."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple, Protocol

import numpy as np

from ..._kernels import Array
from ..._kernels.threads import background
from ...frontend.blocks import Block
from ...frontend.conditioner import Signal
from ...matching.bank import Bank
from ...matching.match_buffer import MatchBuffer
from ...matching.scanner import Evidence, match_alone
from ...parameters import Settings
from ...presets.adaptive import Adaptive, Lesson
from ...presets.parts import GroupContext

SETTLING_S = 4.0  # after a jump, the units change faster than the banks reach the labeller


class Homework(NamedTuple):
    """A block that the labeller is done with."""

    block: Block
    witness: MatchBuffer | None
    end: int  # the tick after it
    done: Callable[[], None]  # to be called when its memory is no longer needed

    def opened(self) -> tuple[Signal, Evidence | None, int]:
        """For ``study``. This copies much, so it is left to another thread than the labeller's."""
        return self.block.content(), self.witness.evidence(self.block.filled) if self.witness else None, self.end


class Tutor(Protocol):
    """Has one engine's learner study its blocks, in order."""

    def hand_in(self, homework: Homework) -> None: ...

    def collect(self) -> int:
        """Add what has been learned to the engine's ``lesson``. Returns the ticks handed in that this leaves out."""

    def settle(self) -> None:
        """Wait until the engine's ``learner`` and ``lesson`` hold all that was handed in."""

    def end_stretch(self) -> None:
        """Ticks count from 0 again."""


def study(engine: Adaptive, settings: Settings, signal: Signal, seen: Evidence | None, end: int) -> Lesson:
    """Learn from ``signal``, in which the labeller has ``seen`` this."""
    path: list[tuple[int, Array]] = []
    start, learner = end - len(signal.valid), engine.learner

    def match(part: Signal, bank: Bank | None) -> Evidence | None:
        """A block is matched again only if the probe has just jumped, or the noise has been fitted anew."""
        if bank is None:
            return None
        refitted = not seen or not np.array_equal(bank.noise.whitener.weights, seen.bank.noise.whitener.weights)
        if refitted or part is not signal or learner.clock < learner.jumped_at + SETTLING_S:
            return match_alone(part, bank, threads=settings.num_threads)
        return seen

    for ticks, _ in engine.study(signal, settings, match, live=True):
        learner.reflect(settings, live=True)
        path, start = path + engine.path(start, ticks) * settings.motion, start + ticks
    return engine.sum_up(settings)._replace(path=path)


class ThreadTutor:
    """Studies on another thread, and is always waited for."""

    def __init__(self, engine: Adaptive, context: GroupContext) -> None:
        self.engine, self.settings = engine, context.settings
        self.job: Future[Lesson] | None = None

    def hand_in(self, homework: Homework) -> None:
        pool = background("nss-learner", self.settings.num_threads)
        self.job = pool.submit(lambda: study(self.engine, self.settings, *homework.opened()))
        self.job.add_done_callback(lambda _: homework.done())

    def collect(self) -> int:
        self.settle()
        return 0

    def settle(self) -> None:
        if self.job is not None:
            self.engine.lesson, self.job = self.job.result(), None

    def end_stretch(self) -> None:
        """No lesson is left over."""
