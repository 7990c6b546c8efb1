"""The one loop by which samples reach a preset, live or in either look at a recording."""

import sys

from .._kernels import Array
from ..frontend.conditioner import TICK, Signal
from ..presets import Engine
from ..presets.parts import GroupContext, GroupOutput


class Loop:
    """Filters and labels each chunk. A schedule is a subclass that also acts at fixed ticks, whatever the chunks."""

    is_prompt = False  # it waits for no work in the background

    def __init__(self, engine: Engine, context: GroupContext) -> None:
        self.engine, self.context, self.design = engine, context, engine.design(context)

    def filter(self, chunk: Array) -> tuple[Signal, int]:
        """Take (samples, the group's channels). This may run ahead of ``feed``, which takes what it returns."""
        return self._with_news(self.engine.conditioner.filter(chunk, self.design))

    def feed(self, signal: Signal, mains_hz: int, last: bool = False) -> GroupOutput:
        outcome, done = GroupOutput(mains_hz=mains_hz), 0
        while left := len(signal.valid) - done:
            count = min(left, self.room())
            self.take(signal.cut(done, done + count), outcome, last)
            done += count
        return outcome

    def flush(self) -> GroupOutput:
        """Decide what is left. The next sample is sample 0 of a new stretch."""
        engine, received = self.engine, self.engine.conditioner.received
        outcome = self.feed(*self._with_news(engine.conditioner.drain(self.design, engine.drain_ticks)), last=True)
        self.end(received, outcome)
        engine.conditioner = engine.conditioner.restarted(self.design)
        return outcome

    def _with_news(self, signal: Signal) -> tuple[Signal, int]:
        if (mains := self.engine.conditioner.mains) is None:
            return signal, 0
        news, mains.news = mains.news, 0
        return signal, news

    def sample_at(self, tick: int) -> int:
        return round(tick * TICK * self.design.step)

    def stretches(self, length: int) -> list[tuple[int, int]]:
        """The samples that it needs, of a segment that is all at hand."""
        return [(0, length)]

    def seek(self, sample: int) -> None:
        """The next chunk starts here, because no loop needs the samples before."""
        raise NotImplementedError

    def room(self) -> int:
        """Ticks until the schedule has to act."""
        return sys.maxsize

    def take(self, signal: Signal, outcome: GroupOutput, last: bool) -> None:
        self.engine.label(signal, self.context, outcome, last)

    def end(self, received: int, outcome: GroupOutput) -> None:
        self.engine.close(self.context, received, outcome)

    def settle(self) -> None:
        """Wait for work in the background, so that the engine can be saved."""
