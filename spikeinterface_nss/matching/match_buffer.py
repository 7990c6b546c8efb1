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
    ticks: Array  # the kind of each
    residual: Array

    @classmethod
    def of(cls, num_channels: int, width: int, num_ticks: int) -> "MatchArrays":
        count = likely_matches(num_channels, num_ticks)
        return cls(
            matches=np.empty(count, MATCH),
            waveforms=np.empty((count, width, LENGTH), np.float32),
            ticks=np.zeros(num_ticks, np.uint8),
            residual=np.empty((num_channels, num_ticks * TICK), np.float32),
        )


@dataclass
class MatchBuffer:
    """Gathers the evidence of one block, which one bank matches."""

    bank: Bank
    scanner_at_start: Scanner  # all the rest follows from this and the block's signal
    arrays: MatchArrays
    parts: list[tuple[Array, Array]] = field(default_factory=list)  # matches and waveforms

    def match(self, scanner: Scanner, block: Signal, start: int, stop: int) -> Evidence:
        """Go on with ticks start..stop of the block."""
        matches, waveforms, ticks = scanner.go(block, self.bank, start, stop, self.arrays.residual, self.arrays.ticks)
        if len(matches) or not self.parts:
            self.parts.append((matches.copy(), waveforms.copy()))
        return Evidence(self.bank, matches, waveforms, ticks[start:stop], self.arrays.residual)

    def evidence(self, num_ticks: int) -> Evidence:
        """Of the block's first ticks, which are all that have been matched."""
        matches, waveforms = self.parts[0] if len(self.parts) == 1 else map(np.concatenate, zip(*self.parts))
        residual = np.ascontiguousarray(self.arrays.residual[:, : num_ticks * TICK])
        start = int(self.scanner_at_start.state["ticks"][0])
        return Evidence(self.bank, matches, waveforms, self.arrays.ticks[:num_ticks], residual, start)
