"""When the adaptive preset learns from a stream, and when that takes effect."""

from collections.abc import Callable
from functools import partial

from ...frontend.conditioner import Signal
from ...matching.match_buffer import MatchArrays, MatchBuffer
from ...matching.scanner import LEFT_OUT
from ...presets import Engine
from ...presets.adaptive import Adaptive
from ...presets.labeller import report
from ...presets.parts import GroupContext, GroupOutput
from ..schedule import Loop
from .buffers import Spare, Spares, touch
from .executor import Homework, ThreadTutor, Tutor

SHORT_TICK = 4500  # the block that starts here, the third, is shorter by the group's stagger


def live_loop(engine: Engine, context: GroupContext) -> Loop:
    if not isinstance(engine, Adaptive):
        return Loop(engine, context)
    return Live(engine, context) if context.settings.learn else Frozen(engine, context)


class Frozen(Loop):
    """Labels, and looks for a jump of the probe after each beat."""

    engine: Adaptive

    def __init__(self, engine: Adaptive, context: GroupContext) -> None:
        super().__init__(engine, context)
        self.watches = context.settings.motion and engine.learner.track is not None

    def room(self) -> int:
        return self.engine.reflex.room if self.watches else super().room()

    def take(self, signal: Signal, outcome: GroupOutput, last: bool) -> None:
        self.engine.label(signal, self.context, outcome, last)
        self.turn(signal, 0, len(signal.valid), outcome)

    def begin(self, outcome: GroupOutput) -> None:
        """Before some ticks are labelled."""

    def turn(self, signal: Signal, start: int, stop: int, outcome: GroupOutput) -> None:
        """After ticks start..stop of ``signal`` have been labelled, for which there was room."""
        engine = self.engine
        if self.watches and stop > start:
            is_due = stop - start == engine.reflex.room
            engine.reflex.block.add(signal, start, stop)
            if is_due:
                engine.react(self.context, self.sample_at(engine.labeller.ticks), outcome, not self.is_prompt)


class Live(Frozen):
    """Each full block is also studied in the background, and its lesson takes effect when the next block is full.

    Whether the labeller waits for it there is up to the ``tutor``. If it does, results depend on sample indices
    alone, and never on the clock.
    """

    def __init__(self, engine: Adaptive, context: GroupContext) -> None:
        super().__init__(engine, context)
        self.tutor: Tutor = ThreadTutor(engine, context)
        channels, width = len(context.group.channels), engine.learner.neighbourhoods.channels.shape[1]
        self.sheets = MatchArrays.of(channels, width, len(engine.block.signal.valid))  # for the engine's block
        self.spares = Spares(channels, width)
        self.done: Callable[[], None] = lambda: None  # that block is not used again: a loaded block may be longer

    def flush(self) -> GroupOutput:
        return super().flush() if self.engine.conditioner.received else GroupOutput()

    def get_ready(self) -> None:
        """Before the first sample."""
        if not self.engine.block.filled:
            touch(Spare(self.engine.block, self.sheets))
        self.spares.add_touched()

    def room(self) -> int:
        return min(super().room(), self._left())

    def take(self, signal: Signal, outcome: GroupOutput, last: bool) -> None:
        engine, context, labeller, block = self.engine, self.context, self.engine.labeller, self.engine.block
        self.begin(outcome)
        start = block.filled
        block.add(signal)
        if engine.witness:
            evidence = engine.witness.match(labeller.scanner, block.signal, start, block.filled)
            labeller.move_on(evidence.ticks != LEFT_OUT, context, outcome)
            report(evidence, context, outcome)
        else:
            engine.label(signal, context, outcome, last)
        self.turn(signal, 0, len(signal.valid), outcome)

    def begin(self, outcome: GroupOutput) -> None:
        engine, labeller = self.engine, self.engine.labeller
        if not labeller.ticks:  # a lesson that was late for the end of the last stretch
            self._apply(0, outcome)
        if not engine.block.filled and labeller.bank and self.context.settings.backend == "host":
            engine.witness = MatchBuffer(labeller.bank, labeller.scanner.copy(), self.sheets)
        if self.is_prompt and not engine.block.filled:
            self.spares.stock_up()

    def turn(self, signal: Signal, start: int, stop: int, outcome: GroupOutput) -> None:
        super().turn(signal, start, stop, outcome)
        if not self._left():
            self._apply(self.sample_at(ticks := self.engine.labeller.ticks), outcome)
            self._hand_in(ticks)

    def end(self, received: int, outcome: GroupOutput) -> None:
        ticks = self.engine.labeller.ticks
        self.engine.close(self.context, received, outcome)
        self._apply(received - 1, outcome)
        if self.engine.block.filled:
            self._hand_in(ticks)
            self._apply(received - 1, outcome)
        self.tutor.end_stretch()

    def settle(self) -> None:
        self.tutor.settle()

    def _left(self) -> int:
        """Ticks until the block ends."""
        block = self.engine.block
        if self.engine.labeller.ticks - block.filled != SHORT_TICK:
            return block.room
        return max(block.room - self.context.stagger, 0)

    def _hand_in(self, end: int) -> None:
        engine = self.engine
        self.tutor.hand_in(Homework(engine.block, engine.witness, end, self.done))
        engine.block, self.sheets = spare = self.spares.take()
        engine.witness, self.done = None, partial(self.spares.give, spare)

    def _apply(self, sample: int, outcome: GroupOutput) -> None:
        unseen = self.tutor.collect()
        if (lesson := self.engine.lesson) is not None:
            self.engine.lesson = None
            self.engine.apply(lesson, sample, unseen + self.engine.block.filled, outcome)
            outcome.motion += [(self.sample_at(tick), displacement) for tick, displacement in lesson.path]
