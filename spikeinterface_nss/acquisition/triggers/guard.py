"""Decides from the signal alone which spikes and which units can be trusted with a pulse. It knows no clock."""

from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...engine.model import Model
from ...engine.output import Output
from ...learning.review.identity import UNSETTLED_S
from ...presets.adaptive import Adaptive
from .fit import STEP_S, Fit, UnitWatch
from .habits import Habits
from .model_check import ModelCheck

#: The model and the units are checked this often, in seconds of signal.
EVERY_S = 0.25
#: Motion of this much explains a change of a unit's spikes.
MOVED_UM = 2.0
#: A unit that began as good is disarmed when it is not, and this share of its spikes seem to be false.
MAX_FALSE_SHARE = 0.3
ADVICE = (
    "Its ids may now stand for other neurons. Check the wiring, or sort a few minutes of this signal for a new model."
)


class Alarm(NamedTuple):
    """These units are not to trigger any more."""

    units: list[int] | None  # None stands for all, also those that get a trigger later
    reason: str


class Guard:
    def __init__(self, model: Model, counts: Counter[int]) -> None:
        """Before its first sample. ``counts`` are to be those of each unit's spikes."""
        self.counts = counts
        self.model = model
        self.saved_habits = _habits_in(model)
        self.watches: dict[int, UnitWatch] = {}
        self.were_good: set[int] = set()
        self.checked_s = 0.0
        self.born_s: dict[int, float] = {}
        self.motion = _motion_in(model)  # by group: recent times and displacements
        self.jumped_s = -np.inf
        self.wrong: set[int | None] = set()  # groups that failed the last check, or None for the whole
        self.told: set[int | None] = set()
        units = model.units()
        good = units["unit_id"][units["quality"] == "good"].tolist() if self.measures_fit else []
        groups = {unit: model.home_of(unit)[0] for unit in good}
        self.check = ModelCheck({unit: self.saved_habits[unit] for unit in good}, groups) if good else None

    @property
    def measures_fit(self) -> bool:
        return self.model.settings.preset == "adaptive" and self.model.settings.backend == "host"

    @property
    def now_s(self) -> float:
        return self.model.received / self.model.sampling_frequency

    def habits_of(self, unit: int) -> Habits:
        if unit in self.saved_habits:
            return self.saved_habits[unit]
        return Habits(self.counts[unit] / max(self.now_s - self.born_s.get(unit, 0.0), 1.0))

    def fault_of(self, spike: Fit) -> str | None:
        """The outcome, if this spike is not to trigger."""
        return self._watch(spike.unit_id).fault_of(spike, spike.sample_index / self.model.sampling_frequency)

    def trust(self, units: list[int]) -> None:
        """The user has armed them. What spoke against them, or against the model, does not count any more."""
        for unit in units:
            self.watches.pop(unit, None)
            self.were_good.discard(unit)
        self.told.clear()
        self.wrong = set()
        if self.check:
            self.check.forget()

    def take(self, output: Output, armed: Callable[[], list[int]]) -> list[Alarm]:
        """After each chunk, once its pulses have gone."""
        now_s = self.now_s
        for event in output.events:
            if event.kind == "jump":
                self.jumped_s = now_s
            elif event.kind in ("birth", "split"):
                self.born_s.setdefault(event.unit_id, now_s)
        for _, group, displacements_um in output.motion:
            self.motion.setdefault(group, deque()).append((now_s, displacements_um))
        if self.check:
            for spikes in output.spikes:
                self.check.take(spikes)
        if now_s < self.checked_s + EVERY_S:
            return []
        self.checked_s = now_s
        for path in self.motion.values():
            while len(path) > 1 and path[0][0] < now_s - UNSETTLED_S:
                path.popleft()
        alarms = self._check_model(now_s, self._moved_groups(now_s - STEP_S))
        # A single template that was shifted badly takes longer to be corrected than most do.
        return alarms + self._check_units(armed(), now_s, self._moved_groups(now_s - UNSETTLED_S))

    def _watch(self, unit: int) -> UnitWatch:
        if unit not in self.watches:
            self.watches[unit] = UnitWatch(self.habits_of(unit))
        return self.watches[unit]

    def _moved_groups(self, since_s: float) -> list[int]:
        if self.jumped_s > since_s:
            engines = enumerate(self.model.engines)
            return [group for group, engine in engines if isinstance(engine, Adaptive) and engine.learner.tracker]
        moved = []
        for group, path in self.motion.items():
            recent_um = [displacements_um for time_s, displacements_um in path if time_s >= since_s]
            if recent_um and np.ptp(recent_um, axis=0).max() > MOVED_UM:
                moved.append(group)
        return moved

    def _check_model(self, now_s: float, moved_groups: list[int]) -> list[Alarm]:
        """It must fail twice in a row, which leaves the sorter time to find a jump."""
        if self.check is None:
            return []
        groups = self.check.wrong_groups(now_s, moved_groups)
        wrong: set[int | None] = {None} if groups is None else {*groups}
        new = set() if None in self.told else (wrong & self.wrong) - self.told
        self.wrong = wrong
        self.told |= new
        return [self._alarm_for(group) for group in new]

    def _alarm_for(self, group: int | None) -> Alarm:
        if group is None:
            return Alarm(None, f"The model does not describe this signal: most of its units do not fit. {ADVICE}")
        units = [unit for unit in self.model.present_ids() if self.model.home_of(unit)[0] == group]
        label = self.model.groups[group].label
        return Alarm(units, f"The model does not describe group {label}: most of its units there do not fit. {ADVICE}")

    def _check_units(self, units: list[int], now_s: float, moved_groups: list[int]) -> list[Alarm]:
        alarms = []
        for unit in units:
            change = self._change_of(unit, now_s, moved_groups) or self._decline_of(unit)
            if change:
                alarms.append(Alarm([unit], f"Unit {unit} may no longer be the same neuron: {change}."))
        return alarms

    def _change_of(self, unit: int, now_s: float, moved_groups: list[int]) -> str | None:
        group, number = self.model.home_of(unit)
        engine = self.model.engines[group]
        peak = engine.peak_of(number) if isinstance(engine, Adaptive) else None
        watch = self._watch(unit)
        if group in moved_groups or peak is None:
            watch.forget_changes()
            return None
        if isinstance(engine, Adaptive) and engine.learner.tracker and now_s < UNSETTLED_S:
            watch.peaks.clear()  # a template that was shifted from the last recording is still being corrected
        watch.note_peak(*peak, now_s)
        return watch.change()

    def _decline_of(self, unit: int) -> str | None:
        verdict = self.model.verdict_of(unit)
        if verdict is None:
            return None
        if verdict.quality == "good":
            self.were_good.add(unit)
        elif verdict.quality == "noise":
            return f"it is now noise. {verdict.reason.rstrip('.')}"
        elif unit in self.were_good and verdict.false_positive_rate > MAX_FALSE_SHARE:
            return f"about {verdict.false_positive_rate:.0%} of its spikes are now false"
        return None


def _motion_in(model: Model) -> dict[int, deque[tuple[float, Array]]]:
    """Where the tissue moved while the model was made, some of its templates have yet to settle.

    That excuses single units, and lies too far back to excuse a model that does not fit as a whole.
    """
    trackers = {
        group: engine.learner.tracker for group, engine in enumerate(model.engines) if isinstance(engine, Adaptive)
    }
    return {
        group: deque((-STEP_S, share * tracker.applied_um) for share in (0, 1))
        for group, tracker in trackers.items()
        if tracker
    }


def _habits_in(model: Model) -> dict[int, Habits]:
    habits: dict[int, Habits] = {}
    for group, engine in enumerate(model.engines):
        if not isinstance(engine, Adaptive):
            continue
        for unit in engine.learner.units:  # a neuron may have several templates
            unit_id = model.unit_id(group, unit.reported_id)
            rate_hz, times_s = habits.get(unit_id, Habits(0.0))
            habits[unit_id] = Habits(rate_hz + float(unit.usual_rate_hz), np.union1d(times_s, unit.spike_times))
    return habits
