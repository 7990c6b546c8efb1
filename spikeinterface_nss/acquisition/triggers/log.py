"""The record of every pulse and of every change to the triggers. docs/formats.md describes both tables."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..source import Report
from ..tables import CsvTable

PULSES_NAME = "triggers.csv"
PULSE_COLUMNS = "segment_index", "sample_index", "unit_id", "target", "age_ms", "outcome"
CHANGES_NAME = "trigger_changes.csv"
CHANGE_COLUMNS = "segment_index", "sample_index", "unit_id", "target", "change", "by", "reason"


class Change(NamedTuple):
    unit_id: int
    target: str
    change: str  # "added", "removed", "armed" or "disarmed"
    by: str  # "user" or "sorter"
    reason: str = ""


class ChangeLog:
    """Changes that are made before the run has a folder wait for it."""

    def __init__(self) -> None:
        self.table: CsvTable | None = None
        self.place: Callable[[], tuple[int, int]] = lambda: (0, 0)
        self.waiting: list[Change] = []

    def begin(self, folder: Path, place: Callable[[], tuple[int, int]], report: Report) -> None:
        """``place`` gives the present segment and sample."""
        self.table = CsvTable(folder / CHANGES_NAME, CHANGE_COLUMNS, report)
        self.place = place
        self.add([])

    def add(self, changes: list[Change]) -> None:
        self.waiting += changes
        if self.table and self.waiting:
            self.table.add([(*self.place(), *change) for change in self.waiting])
            self.waiting = []
