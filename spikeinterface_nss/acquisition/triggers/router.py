"""Which unit drives which target, and whether it is armed. The sorting thread and the control thread both use it."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ...presets.parts import Event
from ..source import Report
from ..tables import CsvTable
from . import outcomes, state
from .habits import Habits
from .log import PULSE_COLUMNS, PULSES_NAME, Change, ChangeLog
from .pacer import Pacer
from .pulser import Pulser, Spike, Timing
from .state import TriggerState
from .targets import Target, parse_trigger

#: An error names this many of the model's units.
NAMED_UNITS = 30
#: At the end, each target has this long to lower its line.
CLOSING_S = 6.0
#: The sorting thread waits at most this long for pulses to go.
MAX_YIELD_S = 5e-4
BY_USER = "It was disarmed by the user."


class Outlet(NamedTuple):
    pacer: Pacer
    pulser: Pulser

    @property
    def name(self) -> str:
        return self.pulser.target.name


class TriggerRouter:
    """It does nothing without triggers."""

    def __init__(self, texts: Sequence[str], timing: Timing, report: Report) -> None:
        """``texts`` are UNIT=TARGET. Nothing is sent yet."""
        self.timing = timing
        self.report = report
        self.wanted = [parse_trigger(text, report) for text in texts]
        self.lock = threading.RLock()
        self.outlets: dict[str, Outlet] = {}  # by target; one that has lost its triggers stays, with its line low
        self.routes: dict[int, list[Outlet]] = {}
        self.disarmed: dict[int, str] = {}  # units, each with the reason
        self.all_disarmed: str | None = None  # the reason why a new trigger starts disarmed
        self.distrusted: dict[int, str] = {}  # likewise, for units that have no trigger yet
        self.is_closed = False
        self.changes = ChangeLog()

        # A session sets these.
        self.table: CsvTable | None = None
        self.habits_of: Callable[[int], Habits] = lambda _: Habits(0.0)
        self.on_arming: Callable[[list[int]], None] = lambda _: None
        self.is_gate_open: Callable[[], bool] = lambda: True

    # Starting and ending.

    def connect(self, qualities: Mapping[int, str]) -> None:
        """Given the units that will be reported: set the line of each wanted trigger low, or raise."""
        for unit, _ in self.wanted:
            _check_unit(unit, qualities)
        for unit, target in self.wanted:
            self.add(unit, target, qualities)

    def log_in(self, folder: Path, place: Callable[[], tuple[int, int]]) -> None:
        """``place`` gives the present segment and sample."""
        with self.lock:
            self.table = CsvTable(folder / PULSES_NAME, PULSE_COLUMNS, self.report)
            self.changes.begin(folder, place, self.report)
            self._update_outlets()

    def halt(self) -> None:
        """Set every line low, and send no more pulses until ``resume``. This is safe in a signal's handler."""
        pulsers = [outlet.pulser for outlet in list(self.outlets.values())]
        for pulser in pulsers:
            pulser.halt()
        for pulser in pulsers:
            pulser.wait_until_low()

    def resume(self) -> None:
        for outlet in list(self.outlets.values()):
            outlet.pulser.is_halted = self.is_closed

    def close(self) -> None:
        """Set every line low. This may be called again."""
        with self.lock:
            self.is_closed = True
            outlets = list(self.outlets.values())
        for outlet in outlets:
            outlet.pulser.end()
        for outlet in outlets:
            outlet.pulser.thread.join(CLOSING_S)
        for table in self.table, self.changes.table:
            if table:
                table.close()

    # Changes.

    def add(self, unit: int, target: Target, qualities: Mapping[int, str]) -> None:
        """This may wait some seconds for the target."""
        _check_unit(unit, qualities)
        outlet = self.outlets.get(target.name)
        if outlet is None:
            pulser = Pulser(target, self.timing, self.report, lambda own: self._is_armed(own, target.name))
            outlet = Outlet(Pacer(self.timing.pulse_s, self.timing.dead_s), pulser)
        with self.lock:
            self.outlets[target.name] = outlet
            if self.is_closed:
                outlet.pulser.end()
                raise ValueError("The run is ending.")
            self._route(unit, [outlet], "user", self.distrusted.pop(unit, self.all_disarmed))
        if qualities[unit] != "good":
            self._tell(f"Warning: unit {unit} is {qualities[unit]}, so other spikes will trigger too.")

    def remove(self, unit: int) -> None:
        with self.lock:
            self._log(self._chosen([unit]), "removed", "user")
            self.routes = {other: outlets for other, outlets in self.routes.items() if other != unit}
            reason = self.disarmed.pop(unit, BY_USER)
            if reason != BY_USER:
                self.distrusted[unit] = reason
            self._cut_pulses()
            self._update_outlets()

    def arm(self, units: Iterable[int] | None) -> set[str]:
        """These units, or all. Returns the sorter's reasons that this overrules."""
        with self.lock:
            chosen = [unit for unit in self._chosen(units) if unit in self.disarmed]
            reasons = {self.disarmed.pop(unit) for unit in chosen}
            if units is None:
                reasons |= {self.all_disarmed or BY_USER, *self.distrusted.values()}
                self.all_disarmed = None
                self.distrusted = {}
            if reasons - {BY_USER}:
                self.on_arming(chosen)
            self._log(chosen, "armed", "user")
            return reasons - {BY_USER}

    def disarm(self, units: Iterable[int] | None, reason: str = BY_USER) -> list[int]:
        """These units; or all, and those that are added later. Returns those that were armed."""
        with self.lock:
            chosen = [unit for unit in self._chosen(units) if unit not in self.disarmed]
            self.disarmed |= dict.fromkeys(chosen, reason)
            if units is None:
                self.all_disarmed = (self.all_disarmed or reason) if reason == BY_USER else reason
            self._cut_pulses()
            self._log(chosen, "disarmed", "user" if reason == BY_USER else "sorter", reason)
            return chosen

    def follow(self, event: Event) -> None:
        kind, _, unit, other = event
        with self.lock:
            if kind == "merge" and unit in self.routes and other >= 0:
                outlets = self.routes[unit]
                self._route(other, outlets, "sorter", self.disarmed.get(unit))
                self._log([unit], "removed", "sorter", f"It was merged into unit {other}.")
                self.routes = {own: kept for own, kept in self.routes.items() if own != unit}
                self._update_outlets()
                effect = "is disarmed" if other in self.disarmed else "now sends its pulses"
                self._tell(f"Unit {unit} was merged into unit {other}, which {effect}.")
            elif kind == "merge" and other in self.routes:
                self._tell(f"Unit {unit} was merged into unit {other}, so its spikes now trigger too.")
            elif kind == "split" and other in self.routes:
                self._tell(f"Warning: unit {other} was split. It keeps its trigger, and the new unit {unit} has none.")
            elif kind in ("retirement", "merge") and unit in self.routes:
                self.disarm([unit], f"Unit {unit} was retired.")
                self._tell(f"Warning: unit {unit} was retired, so its trigger is disarmed.")
            elif kind == "birth" and unit in self.routes and unit in self.disarmed:
                self._tell(f"Unit {unit} is back. Its trigger stays disarmed until it is armed again.")

    # Spikes.

    def fire(self, spike: Spike, fault: str | None = None) -> None:
        """With a ``fault``, the spike is only logged."""
        with self.lock:
            outlets = self.routes.get(spike.unit, [])
            refusal = outcomes.DISARMED if spike.unit in self.disarmed else fault
            could_trigger = refusal is None and not all(outlet.pacer.is_dead(spike.signal_s) for outlet in outlets)
            for outlet in outlets:
                outlet.pulser.take(spike, refusal or self._refusal(outlet, spike))
            if could_trigger:
                for outlet in self.outlets.values():
                    outlet.pacer.echoes.hear(spike.unit, spike.signal_s)

    def let_pulses_go(self) -> None:
        """Keep the caller from the GIL meanwhile. A target's thread gives it up to log a pulse, and needs it back."""
        deadline = time.perf_counter() + MAX_YIELD_S
        pulsers = [outlet.pulser for outlet in list(self.outlets.values())]
        while any(pulser.is_sending for pulser in pulsers) and time.perf_counter() < deadline:
            time.sleep(0)

    # What the user is told.

    def armed_units(self) -> list[int]:
        return [unit for unit in self.routes if unit not in self.disarmed]

    def counts(self) -> dict[str, dict[str, int]]:
        """Each target's outcomes so far."""
        return {name: dict(outlet.pulser.counts) for name, outlet in list(self.outlets.items())}

    def states(self) -> list[TriggerState]:
        """This takes no lock, so that it answers even if the sorting thread hangs."""
        return [
            TriggerState(unit, outlet.name, self._state_of(unit, outlet.pulser), self.disarmed.get(unit, ""))
            for unit, outlets in self.routes.items()
            for outlet in outlets
        ]

    def _state_of(self, unit: int, pulser: Pulser) -> str:
        if self.is_closed:
            return state.ENDED if pulser.is_up else state.DOWN
        if unit in self.disarmed:
            return state.DISARMED
        if not pulser.is_up:
            return state.DOWN
        if not pulser.can_log:
            return state.NOT_LOGGED
        return state.ARMED if self.is_gate_open() else state.GATE_CLOSED

    def _is_armed(self, unit: int, target: str) -> bool:
        return unit not in self.disarmed and any(outlet.name == target for outlet in self.routes.get(unit, []))

    def _refusal(self, outlet: Outlet, spike: Spike) -> str | None:
        age_s = time.perf_counter() - spike.clock_s
        if outlet.pacer.is_dead(spike.signal_s):
            return outcomes.DEAD
        if not outlet.pulser.is_up:
            return outcomes.DOWN
        if age_s > self.timing.max_age_s:
            return outcomes.STALE
        refusal = outlet.pacer.refusal(spike.unit, spike.signal_s, age_s)
        if refusal == outcomes.RATE_CAP and self.timing.max_rate_hz is None:
            self.report(
                "rate cap",
                f"Warning: pulses to {outlet.name} are held to {outlet.pacer.max_rate_hz:.0f} in a second, which is "
                "far over the usual rate. --max-rate-hz sets another cap.",
            )
        return refusal

    def _cut_pulses(self) -> None:
        for outlet in self.outlets.values():
            outlet.pulser.cut_if_disarmed()

    def _chosen(self, units: Iterable[int] | None) -> list[int]:
        chosen = list(self.routes if units is None else units)
        for unit in chosen:
            if unit not in self.routes:
                raise ValueError(f"Unit {unit} has no trigger. These have: {_listed(self.routes) or 'none'}.")
        return chosen

    def _route(self, unit: int, outlets: list[Outlet], by: str, disarmed_for: str | None) -> None:
        """``routes`` is replaced and never changed, so that other threads can read it."""
        old = self.routes.get(unit, [])
        new = [outlet for outlet in outlets if outlet not in old]
        self.changes.add([Change(unit, outlet.name, "added", by) for outlet in new])
        reason = self.disarmed.get(unit, disarmed_for)
        if reason:
            affected = new if unit in self.disarmed else old + new
            self.disarmed[unit] = reason
            self.changes.add([Change(unit, outlet.name, "disarmed", by, reason) for outlet in affected])
        self.routes = self.routes | {unit: old + new}
        self._update_outlets()

    def _update_outlets(self) -> None:
        for outlet in self.outlets.values():
            caps_hz = [self.habits_of(unit).usual_cap_hz() for unit, own in self.routes.items() if outlet in own]
            usual_hz = sum(caps_hz) if self.table and caps_hz else math.inf
            outlet.pacer.max_rate_hz = self.timing.max_rate_hz or usual_hz
            outlet.pulser.table = self.table
        if self.outlets and self.table:
            self.table.add([])

    def _log(self, units: list[int], change: str, by: str, reason: str = "") -> None:
        self.changes.add([Change(unit, own.name, change, by, reason) for unit in units for own in self.routes[unit]])

    def _tell(self, message: str) -> None:
        self.report(message, message)


def _check_unit(unit: int, qualities: Mapping[int, str]) -> None:
    if unit not in qualities:
        raise ValueError(
            f"The trigger names unit {unit}, which the model does not report. It has: {_listed(qualities) or 'none'}."
        )


def _listed(units: Iterable[int]) -> str:
    ids = list(units)
    return ", ".join(map(str, ids[:NAMED_UNITS])) + ", ..." * (len(ids) > NAMED_UNITS)
