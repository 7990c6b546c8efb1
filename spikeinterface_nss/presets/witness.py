"""Live, the labeller's own matches are the learner's evidence, so that no sample is matched twice."""

from dataclasses import dataclass, field

import numpy as np

from .._simd import Array
from ..frontend.conditioner import TICK, Signal
from ..matching.bank import Bank
from ..matching.scanner import Evidence, Scanner


@dataclass
class Witness:
    """Gathers the evidence of one block, which one bank matches."""

    bank: Bank
    opening: Scanner  # as it was when the block began; all the rest follows from that and the block's signal
    trail: Array
    kinds: Array
    parts: list[tuple[Array, Array]] = field(default_factory=list)  # matches and waveforms

    @classmethod
    def of(cls, scanner: Scanner, bank: Bank, ticks: int) -> "Witness":
        trail = np.empty((len(scanner.residual), ticks * TICK), np.float32)
        return cls(bank, scanner.copy(), trail, np.zeros(ticks, np.uint8))

    def match(self, scanner: Scanner, block: Signal, start: int, stop: int) -> Evidence:
        """Go on with ticks start..stop of the block."""
        matches, waveforms, _ = scanner.go(block, self.bank, start, stop, self.trail, self.kinds)
        if len(matches) or not self.parts:
            self.parts.append((matches.copy(), waveforms.copy()))
        return Evidence(self.bank, matches, waveforms, self.kinds[start:stop], self.trail)

    def evidence(self, ticks: int) -> Evidence:
        """Of the block's first ``ticks``, which are all that have been matched."""
        matches, waveforms = map(np.concatenate, zip(*self.parts))
        trail, start = np.ascontiguousarray(self.trail[:, : ticks * TICK]), int(self.opening.state["ticks"][0])
        return Evidence(self.bank, matches, waveforms, self.kinds[:ticks], trail, start)
