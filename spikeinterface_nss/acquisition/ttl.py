"""A rig's TTL lines: their edges, and the signal that is left out while some are high."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._kernels import Array
from ..storage.ttl import COLUMNS, FILE_NAME, Line, changes_of
from .source import Chunk, Edge, Report
from .tables import CsvTable

LONG_S = 10.0  # for a stimulus; the line may have been wired the other way up


class Words:
    """Turns a word for each sample into edges. Bit 0 is the line ``lowest``."""

    def __init__(self, lowest: int, device: str = "") -> None:
        self.lowest = lowest
        self.device = device
        self.last = 0

    def edges(self, words: Array, first: int) -> tuple[Edge, ...]:
        """For 16-bit ``words`` of the samples from ``first``."""
        if not (words != self.last).any():
            return ()
        rows, bits, states = changes_of(words, self.last)
        self.last = int(words[-1]) & 0xFFFF
        columns = rows + first, bits + self.lowest, states
        return tuple(Edge(sample, self.device, line, state) for sample, line, state in np.c_[columns].tolist())


class Lines:
    def __init__(self, blanking: Iterable[Line], gate: Line | None, folder: Path, report: Report) -> None:
        self.blanking = set(blanking)
        self.high: set[Line] = set()  # those of them that are high
        self.gate = gate
        self.gate_rose = (0, 0) if gate is None else None  # the segment and the sample; None while it is low
        self.report = report
        self.blank_s = 0.0
        self.end = 0  # of the last block
        self.table = CsvTable(folder / FILE_NAME, COLUMNS, report)

    def is_gate_open(self) -> bool:
        return self.gate_rose is not None

    def was_gate_open(self, segment: int, sample: int) -> bool:
        """Whether it has been open from that sample until the newest."""
        return self.gate is None or (self.gate_rose is not None and self.gate_rose <= (segment, sample))

    def take(self, block: Chunk, segment: int) -> Array:
        """Keep the block's edges, and return its samples, which are not numbers while a blanking line is high."""
        if self.gate and self.gate_rose and block.first != self.end and not block.has_levels:
            self.gate_rose = None
            self.report(
                "gate", "Warning: the gate may have closed in a gap, so it counts as closed until it rises again."
            )
        self.end = block.first + len(block.samples)
        self.blank_s = self.blank_s + len(block.samples) / block.rate if self.high else 0.0
        if self.blank_s > LONG_S:
            self.report(
                "blanked", f"The line of --blank-ttl has been high for {self.blank_s:.0f} s. Nothing is sorted."
            )
        if not (block.edges or self.high):
            return block.samples
        if block.edges:
            self.table.add((segment, *edge) for edge in block.edges)
        blank = np.full(len(block.samples), bool(self.high))
        for sample, device, line, state in block.edges:
            if (device, line) == self.gate:
                self.gate_rose = (self.gate_rose or (segment, sample)) if state else None
            if (device, line) in self.blanking:
                if state:
                    self.high.add((device, line))
                else:
                    self.high.discard((device, line))
                blank[max(sample - block.first, 0) :] = bool(self.high)
        return np.where(blank[:, None], np.float32(np.nan), block.samples) if blank.any() else block.samples
