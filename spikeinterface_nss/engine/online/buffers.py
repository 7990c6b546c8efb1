"""Uses the memory of a group's blocks again and again.

The first write to fresh memory is slow: for a whole probe's block it would hold the labels up for up to 70 ms.
"""

from collections import deque
from typing import NamedTuple

from ..._kernels.threads import background
from ...frontend.blocks import Block
from ...matching.match_buffer import MatchArrays
from ...presets.adaptive import LIVE_BLOCK_S

KEPT = 2
SLOW_CHANNELS = 16  # a smaller group's fresh block takes less time than waking a thread


class Spare(NamedTuple):
    block: Block
    sheets: MatchArrays


class Spares:
    def __init__(self, channels: int, width: int) -> None:
        self.channels, self.width, self._free = channels, width, deque[Spare]()

    def take(self) -> Spare:
        spare = self._free.pop() if self._free else self._fresh()
        spare.block.filled = 0
        return spare

    def give(self, spare: Spare) -> None:
        """From any thread."""
        if len(self._free) < KEPT:
            self._free.append(spare)

    def stock_up(self) -> None:
        """Have one ready for the next ``take``."""
        if not self._free and self.channels >= SLOW_CHANNELS:
            background("nss-spares").submit(self.add_touched)

    def _fresh(self) -> Spare:
        block = Block.empty(self.channels, LIVE_BLOCK_S)
        return Spare(block, MatchArrays.of(self.channels, self.width, block.room))

    def add_touched(self) -> None:
        touch(spare := self._fresh())
        self.give(spare)


def touch(spare: Spare) -> None:
    """Write to each page of an empty block's memory."""
    for array in spare.block.signal.samples, spare.sheets.residual, spare.sheets.waveforms:
        array[:] = 0
