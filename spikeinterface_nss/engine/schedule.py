"""The one loop by which samples reach a group's engine, live or in either pass over a recording."""

import sys

from .._kernels import Array
from ..frontend.conditioner import TICK, Signal
from ..presets import Engine
from ..presets.parts import GroupContext, GroupOutput


class Schedule:
    """Filters and labels each chunk. A subclass also acts at fixed ticks, whatever the chunks are.

    It says by ``room`` how far off the next such tick is, and ``take`` is never given signal beyond that.
    """

    def __init__(self, engine: Engine, context: GroupContext) -> None:
        self.engine = engine
        self.context = context
        self.design = engine.design(context)
        self.waits = True  # for work in the background, so that results do not depend on the clock

    def filter(self, chunk: Array) -> tuple[Signal, int]:
        """Take (samples, the group's channels). This may run ahead of ``feed``, which takes what it returns."""
        signal = self.engine.conditioner.filter(chunk, self.design)
        return signal, self._collect_mains_hz()

    def feed(self, signal: Signal, mains_hz: int, last: bool = False) -> GroupOutput:
        output = GroupOutput(mains_hz=mains_hz)
        start = 0
        while start < len(signal.valid):
            stop = min(start + self.room(), len(signal.valid))
            self.take(signal.cut(start, stop), output, last)
            start = stop
        return output

    def flush(self) -> GroupOutput:
        """Decide what is left. The next sample is sample 0 of a new stretch."""
        engine = self.engine
        received = engine.conditioner.received
        signal = engine.conditioner.drain(self.design, engine.drain_ticks)
        output = self.feed(signal, self._collect_mains_hz(), last=True)
        self.end(received, output)
        engine.conditioner = engine.conditioner.restarted(self.design)
        return output

    def sample_at(self, tick: int) -> int:
        return round(tick * TICK * self.design.step)

    def _collect_mains_hz(self) -> int:
        mains = self.engine.conditioner.mains
        return 0 if mains is None else mains.collect_found_hz()

    # What a subclass may change.

    def room(self) -> int:
        """Ticks until the schedule has to act."""
        return sys.maxsize

    def take(self, signal: Signal, output: GroupOutput, last: bool) -> None:
        self.engine.label(signal, self.context, output, last)

    def end(self, received: int, output: GroupOutput) -> None:
        """A stretch of ``received`` samples is over."""
        self.engine.close(self.context, received, output)

    def settle(self) -> None:
        """Wait for work in the background, so that the engine can be saved."""

    def stretches(self, length: int) -> list[tuple[int, int]]:
        """The samples that it needs, of a segment that is all at hand."""
        return [(0, length)]

    def seek(self, sample: int) -> None:
        """The next chunk starts here, because no schedule needs the samples before."""
        raise NotImplementedError
