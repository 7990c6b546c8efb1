"""When the adaptive preset learns from a stream, and when that takes effect.

labelled:     | block 1 | block 2 | block 3 |
learned from:           | block 1 | block 2 |
in effect:                        ^ the update from block 1
"""

from collections.abc import Callable
from functools import partial

from ...frontend.conditioner import Signal
from ...matching.match_buffer import MatchArrays, MatchBuffer
from ...matching.scanner import LEFT_OUT
from ...presets import Engine
from ...presets.adaptive import Adaptive
from ...presets.labeller import report_spikes
from ...presets.parts import GroupContext, GroupOutput
from ..schedule import Schedule
from .buffers import BlockMemory, MemoryPool
from .executor import LearnerExecutor, ThreadExecutor, TrainingBlock

#: The block that starts here, the third, is shorter by the group's stagger. So groups take their updates in turn.
STAGGERED_BLOCK_TICK = 4500


def stream_schedule(engine: Engine, context: GroupContext) -> Schedule:
    if not isinstance(engine, Adaptive):
        return Schedule(engine, context)
    return OnlineSchedule(engine, context) if context.settings.learn else StreamSchedule(engine, context)


class StreamSchedule(Schedule):
    """Labels, and looks for jumps of the probe. That is all of a stream with ``learn=False``.

    The ``BatchRunner`` does the labelling itself, and calls only ``before_labelling`` and ``after_labelling``.
    """

    engine: Adaptive

    def __init__(self, engine: Adaptive, context: GroupContext) -> None:
        super().__init__(engine, context)
        self.corrects_jumps = context.settings.motion and engine.learner.tracker is not None

    def room(self) -> int:
        return self.engine.corrector.room if self.corrects_jumps else super().room()

    def take(self, signal: Signal, output: GroupOutput, last: bool) -> None:
        self.before_labelling(output)
        self._label(signal, output, last)
        self.after_labelling(signal, 0, len(signal.valid), output)

    def before_labelling(self, output: GroupOutput) -> None:
        """Nothing is needed without learning."""

    def after_labelling(self, signal: Signal, start: int, stop: int, output: GroupOutput) -> None:
        """Ticks start..stop of ``signal`` have been labelled, for which there was room."""
        if not self.corrects_jumps or stop <= start:
            return
        engine = self.engine
        is_due = stop - start == engine.corrector.room
        engine.corrector.block.add(signal, start, stop)
        if is_due:
            engine.correct_jump(self.context, self.sample_at(engine.labeller.ticks), output, self.waits)

    def _label(self, signal: Signal, output: GroupOutput, last: bool) -> None:
        self.engine.label(signal, self.context, output, last)


class OnlineSchedule(StreamSchedule):
    """Each full block is also learned from in the background, and its update takes effect when the next is full.

    Whether the labeller waits for it there is up to the ``executor``. If it does, results depend on sample indices
    alone, and never on the clock.
    """

    def __init__(self, engine: Adaptive, context: GroupContext) -> None:
        super().__init__(engine, context)
        num_channels = len(context.group.channels)
        width = engine.learner.neighbourhoods.channels.shape[1]
        self.executor: LearnerExecutor = ThreadExecutor(engine, context.settings)
        self.learns = True  # if not, its blocks are dropped
        self.pool = MemoryPool(num_channels, width)
        self.match_arrays = MatchArrays.of(num_channels, width, len(engine.block.signal.valid))
        # The first block's memory is not used again, because a loaded block may be longer than the others.
        self.release_block: Callable[[], None] = lambda: None

    def get_ready(self) -> None:
        """Before the first sample."""
        if not self.engine.block.filled:
            BlockMemory(self.engine.block, self.match_arrays).touch()
        self.pool.add_touched()

    def room(self) -> int:
        return min(super().room(), self._ticks_left())

    def before_labelling(self, output: GroupOutput) -> None:
        engine = self.engine
        labeller = engine.labeller
        if not labeller.ticks:  # an update may have been late for the end of the last stretch
            self._apply_update(0, output)
        if engine.block.filled:
            return
        if labeller.bank and self.context.settings.backend == "host":
            engine.match_buffer = MatchBuffer(labeller.bank, labeller.scanner.copy(), self.match_arrays)
        if not self.waits:
            self.pool.stock_up()

    def after_labelling(self, signal: Signal, start: int, stop: int, output: GroupOutput) -> None:
        super().after_labelling(signal, start, stop, output)
        if not self._ticks_left():
            ticks = self.engine.labeller.ticks
            self._apply_update(self.sample_at(ticks), output)
            self._submit_block(ticks)

    def flush(self) -> GroupOutput:
        return super().flush() if self.engine.conditioner.received else GroupOutput()

    def end(self, received: int, output: GroupOutput) -> None:
        ticks = self.engine.labeller.ticks
        self.engine.close(self.context, received, output)
        self._apply_update(received - 1, output)
        if self.engine.block.filled:
            self._submit_block(ticks)
            self._apply_update(received - 1, output)
        self.executor.end_stretch()

    def settle(self) -> None:
        self.executor.settle()

    def _label(self, signal: Signal, output: GroupOutput, last: bool) -> None:
        engine = self.engine
        start = engine.block.filled
        engine.block.add(signal)
        if engine.match_buffer is None:
            super()._label(signal, output, last)
            return
        evidence = engine.match_buffer.match(engine.labeller.scanner, engine.block.signal, start, engine.block.filled)
        engine.labeller.move_on(evidence.ticks != LEFT_OUT, self.context, output)
        report_spikes(evidence, self.context, output)

    def _ticks_left(self) -> int:
        """Until the block ends."""
        block = self.engine.block
        if self.engine.labeller.ticks - block.filled == STAGGERED_BLOCK_TICK:
            return max(block.room - self.context.stagger, 0)
        return block.room

    def _submit_block(self, end: int) -> None:
        """Hand the block to the learner, and begin the next."""
        engine = self.engine
        if self.learns:
            self.executor.submit(TrainingBlock(engine.block, engine.match_buffer, end, self.release_block))
        memory = self.pool.take()
        engine.block = memory.block
        engine.match_buffer = None
        self.match_arrays = memory.match_arrays
        self.release_block = partial(self.pool.give_back, memory)

    def _apply_update(self, sample: int, output: GroupOutput) -> None:
        unlearned_ticks = self.executor.collect()
        update = self.engine.pending_update
        if update is None:
            return
        self.engine.pending_update = None
        self.engine.apply(update, sample, unlearned_ticks + self.engine.block.filled, output)
        output.motion += [(self.sample_at(tick), displacement) for tick, displacement in update.motion]
