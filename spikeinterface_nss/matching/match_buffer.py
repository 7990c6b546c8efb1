"""Live, the labeller's own matches are the learner's evidence, so that no sample is matched twice."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..frontend.conditioner import TICK, Signal
from .bank import Bank
from .scanner import MATCH, Evidence, Scanner, likely_matches
from .shapes import LENGTH


class MatchArrays(NamedTuple):
    """Room for the evidence of a block. What it held before does not matter."""

    matches: Array
    waveforms: Array
    kinds: Array
    residual: Array

    @classmethod
    def of(cls, channels: int, width: int, ticks: int) -> "MatchArrays":
        count, residual = likely_matches(channels, ticks), np.empty((channels, ticks * TICK), np.float32)
        return cls(
            np.empty(count, MATCH), np.empty((count, width, LENGTH), np.float32), np.zeros(ticks, np.uint8), residual
        )


@dataclass
class MatchBuffer:
    """Gathers the evidence of one block, which one bank matches."""

    bank: Bank
    opening: Scanner  # as it was when the block began; all the rest follows from that and the block's signal
    sheets: MatchArrays
    parts: list[tuple[Array, Array]] = field(default_factory=list)  # matches and waveforms

    def match(self, scanner: Scanner, block: Signal, start: int, stop: int) -> Evidence:
        """Go on with ticks start..stop of the block."""
        matches, waveforms, kinds = scanner.go(block, self.bank, start, stop, self.sheets.residual, self.sheets.kinds)
        if len(matches) or not self.parts:
            self.parts.append((matches.copy(), waveforms.copy()))
        return Evidence(self.bank, matches, waveforms, kinds[start:stop], self.sheets.residual)

    def evidence(self, ticks: int) -> Evidence:
        """Of the block's first ``ticks``, which are all that have been matched."""
        matches, waveforms = self.parts[0] if len(self.parts) == 1 else map(np.concatenate, zip(*self.parts))
        residual, start = (
            np.ascontiguousarray(self.sheets.residual[:, : ticks * TICK]),
            int(self.opening.state["ticks"][0]),
        )
        return Evidence(self.bank, matches, waveforms, self.sheets.kinds[:ticks], residual, start)
