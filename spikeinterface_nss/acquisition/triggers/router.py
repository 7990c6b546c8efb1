"""Which unit drives which target, as units merge, split and end."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from ...curation.verdict import Verdict
from ...presets.parts import Event
from ..source import Report
from ..tables import CsvTable
from .pulser import Pulser, Spike, Timing
from .state import ARMED, DOWN, TriggerState
from .targets import FORMS, Target, target_of

FILE_NAME = "triggers.csv"
COLUMNS = "segment_index", "sample_index", "unit_id", "target", "age_ms", "outcome"
#: An error names this many of the model's units.
NAMED_UNITS = 30
#: At the end, each target has this long to lower its line.
CLOSING_S = 6.0


class TriggerRouter:
    """It does nothing without triggers."""

    def __init__(self, texts: Sequence[str], timing: Timing, report: Report) -> None:
        """``texts`` are UNIT=TARGET. Nothing is sent yet."""
        self.timing = timing
        self.report = report
        self.table: CsvTable | None = None
        self.wanted = list[tuple[int, str]]()
        self.targets = dict[str, Target]()
        self.pulsers = dict[str, Pulser]()
        self.routes = dict[int, list[Pulser]]()
        if texts and not (all(map(math.isfinite, timing)) and timing.pulse_s <= timing.dead_s):
            raise ValueError("The times of a trigger must be finite, and --dead-ms at least as long as --pulse-ms.")
        for text in texts:
            unit, _, rest = (part.strip() for part in text.partition("="))
            if not (unit.isascii() and unit.isdecimal() and rest):
                raise ValueError(f"--trigger {text} is not UNIT=TARGET: a unit's id, and then {FORMS}.")
            target = target_of(rest, report)
            self.targets.setdefault(target.name, target)
            self.wanted.append((int(unit), target.name))

    def arm(self, qualities: Mapping[int, str]) -> None:
        """Given the units that will be reported: set each line low, or raise."""
        for unit, _ in self.wanted:
            if unit not in qualities:
                known = ", ".join(map(str, list(qualities)[:NAMED_UNITS])) + ", ..." * (len(qualities) > NAMED_UNITS)
                raise ValueError(f"--trigger names unit {unit}, which the model does not report. It has: {known}.")
            if qualities[unit] != "good":
                self._tell(f"Warning: unit {unit} is {qualities[unit]}, so other spikes will trigger too.")
        for name, target in self.targets.items():
            self.pulsers[name] = Pulser(target, self.timing, self.report)
        for unit, name in dict.fromkeys(self.wanted):
            self.routes.setdefault(unit, []).append(self.pulsers[name])

    def log_in(self, folder: Path) -> None:
        if self.pulsers:
            self.table = table = CsvTable(folder / FILE_NAME, COLUMNS, self.report)
            table.add([])
            for name, pulser in self.pulsers.items():
                pulser.log = partial(_log, table, name)

    def fire(self, spike: Spike) -> None:
        for pulser in self.routes[spike.unit]:
            pulser.spikes.put(spike)

    def follow(self, event: Event) -> None:
        kind, _, unit, other = event
        if kind == "merge" and unit in self.routes and other >= 0:
            self.routes[other] = list(dict.fromkeys(self.routes.get(other, []) + self.routes[unit]))
            self._tell(f"Unit {unit} was merged into unit {other}, whose spikes now send its triggers.")
        elif kind == "merge" and other in self.routes:
            self._tell(f"Unit {unit} was merged into unit {other}, so its spikes now trigger too.")
        elif kind == "split" and other in self.routes:
            self._tell(f"Warning: unit {other} was split. It still triggers, and the new unit {unit} does not.")
        elif kind in ("retirement", "merge") and unit in self.routes:
            self._tell(f"Warning: unit {unit} was retired, and sends no more triggers.")
        elif kind == "birth" and unit in self.routes:
            self._tell(f"Unit {unit} is back, and triggers again.")

    def note_verdict(self, unit: int, verdict: Verdict) -> None:
        if unit in self.routes:
            self._tell(f"Unit {unit}, which has a trigger, is now {verdict.quality}. {verdict.reason}")

    def counts(self) -> dict[str, dict[str, int]]:
        """Each target's outcomes so far."""
        return {name: dict(pulser.counts) for name, pulser in self.pulsers.items()}

    def states(self) -> list[TriggerState]:
        return [
            TriggerState(unit, pulser.target.name, ARMED if pulser.is_up else DOWN, "")
            for unit, pulsers in list(self.routes.items())
            for pulser in pulsers
        ]

    def units_of(self, target: str) -> list[int]:
        return [unit for unit, pulsers in list(self.routes.items()) if self.pulsers[target] in pulsers]

    def close(self) -> None:
        """Set every line low. This may be called again."""
        self.routes = {}
        for pulser in self.pulsers.values():
            pulser.end()
        for pulser in self.pulsers.values():
            pulser.thread.join(CLOSING_S)
        if self.table:
            self.table.close()

    def _tell(self, message: str) -> None:
        self.report(message, message)


def _log(table: CsvTable, target: str, spike: Spike, age_s: float, outcome: str) -> None:
    table.add([(spike.segment, spike.sample, spike.unit, target, round(1e3 * age_s, 3), outcome)])
