"""Live, the labeller's own matches are the learner's evidence, so that no sample is matched twice."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._simd import Array
from ..frontend.conditioner import TICK, Signal
from ..matching.bank import Bank
from ..matching.scanner import MATCH, Evidence, Scanner, likely_matches
from ..matching.shapes import LENGTH


class Sheets(NamedTuple):
    """Room for the evidence of a block. What it held before does not matter."""

    matches: Array
    waveforms: Array
    kinds: Array
    trail: Array

    @classmethod
    def of(cls, channels: int, width: int, ticks: int) -> "Sheets":
        count, trail = likely_matches(channels, ticks), np.empty((channels, ticks * TICK), np.float32)
        return cls(
            np.empty(count, MATCH), np.empty((count, width, LENGTH), np.float32), np.zeros(ticks, np.uint8), trail
        )


@dataclass
class Witness:
    """Gathers the evidence of one block, which one bank matches."""

    bank: Bank
    opening: Scanner  # as it was when the block began; all the rest follows from that and the block's signal
    sheets: Sheets
    parts: list[tuple[Array, Array]] = field(default_factory=list)  # matches and waveforms

    def match(self, scanner: Scanner, block: Signal, start: int, stop: int) -> Evidence:
        """Go on with ticks start..stop of the block."""
        matches, waveforms, kinds = scanner.go(block, self.bank, start, stop, self.sheets.trail, self.sheets.kinds)
        if len(matches) or not self.parts:
            self.parts.append((matches.copy(), waveforms.copy()))
        return Evidence(self.bank, matches, waveforms, kinds[start:stop], self.sheets.trail)

    def evidence(self, ticks: int) -> Evidence:
        """Of the block's first ``ticks``, which are all that have been matched."""
        matches, waveforms = self.parts[0] if len(self.parts) == 1 else map(np.concatenate, zip(*self.parts))
        trail, start = np.ascontiguousarray(self.sheets.trail[:, : ticks * TICK]), int(self.opening.state["ticks"][0])
        return Evidence(self.bank, matches, waveforms, self.sheets.kinds[:ticks], trail, start)
