"""Stands between a run's labels and its triggers: it withholds spikes, and disarms units, as the evidence says."""

from collections import Counter, deque
from collections.abc import Callable

from ...engine.model import Model
from ...engine.output import Output
from ..source import Report
from . import outcomes
from .echoes import WINDOW_S, Echo
from .fit import Fit
from .guard import Alarm, Guard
from .pulser import Spike
from .router import Outlet, TriggerRouter

#: Echoes are looked for this often, in seconds of signal.
ECHOES_EVERY_S = 0.05
#: Each time, this many targets are looked at. They take turns.
TARGETS_EACH_REVIEW = 2
#: Labels are complete this long before the newest sample.
LABELLED_BEHIND_S = 0.01
#: The user is warned when this many of the last spikes that have a trigger were withheld for their fit.
WARNED_SPIKES = 8
#: They are counted among this many.
WARNED_AMONG = 32


class Supervisor:
    def __init__(self, model: Model, router: TriggerRouter, counts: Counter[int], warn: Callable[[str], None]) -> None:
        """``counts`` are of each unit's spikes. ``warn`` tells the user of something that the result is to keep."""
        self.guard = Guard(model, counts)
        self.router = router
        self.warn = warn
        self.report: Report = router.report
        self.echoes_due_s = 0.0
        self.turn = 0  # the first target that was last looked at
        self.faults = deque[str | None](maxlen=WARNED_AMONG)
        self.has_told_of_no_fit = False
        router.habits_of = self.guard.habits_of
        router.on_arming = self.guard.trust

    def fire(self, spike: Spike, fit: Fit, is_gate_open: bool) -> None:
        with self.router.lock:
            fault = self.guard.fault_of(fit)
            self.router.fire(spike, fault if is_gate_open else outcomes.GATE_CLOSED)
        self.faults.append(fault)
        if fault and self.faults.count(fault) >= WARNED_SPIKES:
            cause = "lie in bursts of noise" if fault == outcomes.NOISE_BURST else "fit their unit poorly"
            self.report(fault, f"Warning: many spikes send no pulse, because they {cause}.")

    def note_changes(self, output: Output) -> None:
        """Before a chunk's spikes."""
        for event in output.events:
            self.router.follow(event)
        for _, unit, verdict in output.verdicts:
            if unit in self.router.routes:
                message = f"Unit {unit}, which has a trigger, is now {verdict.quality}. {verdict.reason}"
                self.report(message, message)

    def review(self, output: Output) -> None:
        """After a chunk's spikes."""
        router = self.router
        with router.lock:
            for alarm in self.guard.take(output, router.armed_units) + self._find_echoes():
                self._raise(alarm)
        if router.routes and not self.guard.measures_fit and not self.has_told_of_no_fit:
            self.has_told_of_no_fit = True
            self.warn("Warning: this preset or backend measures no fit, so every label of a unit triggers.")

    def _find_echoes(self) -> list[Alarm]:
        now_s = self.guard.now_s
        if now_s < self.echoes_due_s:
            return []
        self.echoes_due_s = now_s + ECHOES_EVERY_S
        alarms = []
        outlets = list(self.router.outlets.values())
        self.turn = (self.turn + TARGETS_EACH_REVIEW) % max(len(outlets), 1)
        for outlet in (outlets[self.turn :] + outlets[: self.turn])[:TARGETS_EACH_REVIEW]:
            echo = outlet.pacer.echoes.review(now_s - LABELLED_BEHIND_S, self.router.habits_of)
            if echo:
                alarms.append(Alarm([echo.unit], _describe(echo, outlet, self.router.routes.get(echo.unit, []))))
        return alarms

    def _raise(self, alarm: Alarm) -> None:
        units = None if alarm.units is None else [unit for unit in alarm.units if unit in self.router.routes]
        self.router.distrusted |= {unit: alarm.reason for unit in alarm.units or [] if unit not in self.router.routes}
        disarmed = self.router.disarm(units, alarm.reason)
        outcome = f" Disarmed: the trigger of unit {', '.join(map(str, disarmed))}." if disarmed else ""
        self.warn(f"Warning: {alarm.reason}{outcome}")


def _describe(echo: Echo, source: Outlet, own: list[Outlet]) -> str:
    """A dead time helps only if the unit's ``own`` target is the ``source``."""
    lag_ms = 1e3 * (echo.start_s + WINDOW_S / 2)
    dead_ms = 1e3 * (source.pacer.echoes.age_s + echo.start_s + 2 * WINDOW_S)
    otherwise = f", or set --dead-ms to {dead_ms:.0f} or more" if own == [source] else ""
    return (
        f"Spikes of unit {echo.unit} follow our own pulses to {source.name} by about {lag_ms:.0f} ms, and do not come "
        "when a pulse is withheld. They are the stimulus's artefact, or evoked by it. Leave the stimulus out with "
        f"--blank-ttl{otherwise}."
    )
