"""Uses the memory of a group's blocks again and again.

The first write to fresh memory is slow: for a whole probe's block it would hold the labels up for up to 70 ms.
"""

from collections import deque
from typing import NamedTuple

from ..._kernels.threads import background
from ...frontend.blocks import Block
from ...matching.match_buffer import MatchArrays
from ...presets.adaptive import LIVE_BLOCK_S

#: One block is being labelled and one learned from, so more free ones are never needed.
MAX_FREE = 2
#: A smaller group's fresh block takes less time than waking a thread.
MIN_SLOW_CHANNELS = 16


class BlockMemory(NamedTuple):
    block: Block
    match_arrays: MatchArrays

    def touch(self) -> None:
        """Write to each page. The block must be empty."""
        for array in self.block.signal.samples, self.match_arrays.residual, self.match_arrays.waveforms:
            array[:] = 0


class MemoryPool:
    def __init__(self, num_channels: int, width: int) -> None:
        self.num_channels = num_channels
        self.width = width
        self._free: deque[BlockMemory] = deque()

    def take(self) -> BlockMemory:
        memory = self._free.pop() if self._free else self._allocate()
        memory.block.filled = 0
        return memory

    def give_back(self, memory: BlockMemory) -> None:
        """From any thread."""
        if len(self._free) < MAX_FREE:
            self._free.append(memory)

    def stock_up(self) -> None:
        """Have one ready for the next ``take``."""
        if not self._free and self.num_channels >= MIN_SLOW_CHANNELS:
            background("nss-memory").submit(self.add_touched)

    def add_touched(self) -> None:
        memory = self._allocate()
        memory.touch()
        self.give_back(memory)

    def _allocate(self) -> BlockMemory:
        block = Block.empty(self.num_channels, LIVE_BLOCK_S)
        return BlockMemory(block, MatchArrays.of(self.num_channels, self.width, block.room))
