"""Gathers the filtered stream into the blocks that the learner takes."""

from dataclasses import dataclass

from .conditioner import LEAD, SPARE_COLUMNS, TICK, Signal
from .whitening import RATE

TICK_S = TICK / RATE


@dataclass
class Block:
    signal: Signal
    filled: int = 0  # ticks

    @classmethod
    def empty(cls, channels: int, seconds: float) -> "Block":
        return cls(Signal.blank(channels, round(seconds / TICK_S)))

    @property
    def room(self) -> int:
        return len(self.signal.valid) - self.filled

    def add(self, signal: Signal, start: int = 0, stop: int | None = None) -> None:
        """Ticks start..stop of ``signal``."""
        valid = signal.valid[start:stop]
        lead = 0 if self.filled else LEAD
        at = LEAD + self.filled * TICK
        first = LEAD + start * TICK
        count = len(valid) * TICK
        self.signal.samples[:, at - lead : at + count] = signal.samples[:, first - lead : first + count]
        self.signal.valid[self.filled : self.filled + len(valid)] = valid
        self.filled += len(valid)

    def drop(self, ticks: int) -> None:
        """The first ones."""
        stop = self.filled
        self.filled = 0
        self.add(self.signal, ticks, stop)

    def content(self) -> Signal:
        signal = self.signal.cut(0, self.filled)
        signal.samples[:, -SPARE_COLUMNS:] = 0  # which may hold an earlier block's
        return signal

    def so_far(self) -> Signal:
        """The same without a copy, and so with more columns than it needs."""
        return Signal(self.signal.samples, self.signal.valid[: self.filled])
