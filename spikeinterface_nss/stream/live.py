"""When the adaptive preset learns from a stream, and when that takes effect."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache

import numpy as np

from .._simd import Array
from ..frontend.blocks import Block
from ..frontend.conditioner import Signal
from ..learning.motion.jumps import BEAT_TICKS
from ..matching.bank import Bank
from ..matching.scanner import LEFT_OUT, Evidence, match_alone
from ..presets import Engine
from ..presets.adaptive import LIVE_BLOCK_S, Adaptive, Lesson
from ..presets.labeller import report
from ..presets.parts import Context, Outcome
from ..presets.witness import Witness
from .loop import Loop

SETTLING_S = 4.0  # after a jump, the units change faster than the banks reach the labeller


def live_loop(engine: Engine, context: Context) -> Loop:
    if not isinstance(engine, Adaptive):
        return Loop(engine, context)
    return Live(engine, context) if context.settings.learn else Frozen(engine, context)


@cache
def _background(threads: int, process: int) -> ThreadPoolExecutor:
    """Shared by all engines. A forked process has to start its own."""
    return ThreadPoolExecutor(threads, "nss-learner")


class Frozen(Loop):
    """Labels, and looks for a jump of the probe after each beat."""

    engine: Adaptive

    def __init__(self, engine: Adaptive, context: Context) -> None:
        super().__init__(engine, context)
        self.watches = context.settings.motion and engine.learner.track is not None

    def room(self) -> int:
        return self.engine.reflex.room if self.watches else super().room()

    def take(self, signal: Signal, outcome: Outcome, last: bool) -> None:
        self.engine.label(signal, self.context, outcome, last)
        self.watch(signal, outcome)

    def watch(self, signal: Signal, outcome: Outcome) -> None:
        engine = self.engine
        if self.watches:
            engine.reflex.block.add(signal)
            if engine.reflex.room == BEAT_TICKS:
                engine.react(self.context, self.sample_at(engine.labeller.ticks), outcome)


class Live(Frozen):
    """Each full block is also studied on another thread, and its lesson takes effect when the next block is full.

    The labeller waits for it there if it has to, so results depend on sample indices alone, and never on the clock.
    """

    job: Future[Lesson] | None = None

    def flush(self) -> Outcome:
        return super().flush() if self.engine.conditioner.received else Outcome()

    def room(self) -> int:
        return min(super().room(), self.engine.block.room)

    def take(self, signal: Signal, outcome: Outcome, last: bool) -> None:
        engine, context, labeller, block = self.engine, self.context, self.engine.labeller, self.engine.block
        if not (start := block.filled) and labeller.bank and context.settings.backend == "host":
            engine.witness = Witness.of(labeller.scanner, labeller.bank, block.room)
        block.add(signal)
        if engine.witness:
            evidence = engine.witness.match(labeller.scanner, block.signal, start, block.filled)
            labeller.move_on(evidence.ticks != LEFT_OUT, context, outcome)
            report(evidence, context, outcome)
        else:
            engine.label(signal, context, outcome, last)
        self.watch(signal, outcome)
        if not block.room:
            self._apply(self.sample_at(labeller.ticks), block.filled, outcome)
            pool = _background(context.settings.num_threads, os.getpid())
            self.job = pool.submit(self._study, *self._next_block(), labeller.ticks)

    def end(self, received: int, outcome: Outcome) -> None:
        ticks = self.engine.labeller.ticks
        self.engine.close(self.context, received, outcome)
        self._apply(received - 1, self.engine.block.filled, outcome)
        if self.engine.block.filled:
            self.engine.lesson = self._study(*self._next_block(), ticks)
            self._apply(received - 1, 0, outcome)

    def is_busy(self) -> bool:
        return self.job is not None and not self.job.done()

    def settle(self) -> None:
        if self.job is not None:
            self.engine.lesson, self.job = self.job.result(), None

    def _next_block(self) -> tuple[Signal, Witness | None]:
        engine, signal, witness = self.engine, self.engine.block.content(), self.engine.witness
        engine.block, engine.witness = Block.empty(len(signal.samples), LIVE_BLOCK_S), None
        return signal, witness

    def _study(self, signal: Signal, witness: Witness | None, end: int) -> Lesson:
        path: list[tuple[int, Array]] = []
        start, settings, learner = end - len(signal.valid), self.context.settings, self.engine.learner

        def match(part: Signal, bank: Bank | None) -> Evidence | None:
            """A block is matched again only if the probe has just jumped, or the noise has been fitted anew."""
            if bank is None:
                return None
            refitted = not witness or not np.array_equal(
                bank.noise.whitener.weights, witness.bank.noise.whitener.weights
            )
            if not witness or refitted or part is not signal or learner.clock < learner.jumped_at + SETTLING_S:
                return match_alone(part, bank, threads=settings.num_threads)
            return witness.evidence(len(part.valid))

        for ticks, _ in self.engine.study(signal, settings, match, live=True):
            learner.reflect(settings, live=True)
            path, start = path + self.engine.path(start, ticks) * settings.motion, start + ticks
        return self.engine.sum_up(settings)._replace(path=path)

    def _apply(self, sample: int, late_ticks: int, outcome: Outcome) -> None:
        self.settle()
        if (lesson := self.engine.lesson) is not None:
            self.engine.lesson = None
            self.engine.apply(lesson, sample, late_ticks, outcome)
            outcome.motion += [(self.sample_at(tick), displacement) for tick, displacement in lesson.path]
