"""A sorter: its state, its units' ids and verdicts, and the schedules that feed it a stream."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from .._kernels import Array
from ..curation.reasons import QUALITIES, Reason
from ..curation.verdict import Verdict
from ..frontend.intake import UNDECLARED, Intake, Sampling
from ..frontend.layout import Group, find_groups, surveyed_sets
from ..network.frozen import FrozenNetwork
from ..parameters import Settings, check_params, check_rate
from ..presets import ENGINES
from ..presets.adaptive import Adaptive
from ..presets.parts import GroupContext
from ..storage.container import PathLike
from ..storage.model import ModelState, read_model, write_model, write_model_later
from ..storage.result import motion_dtype, unit_dtype
from .online.schedule import OnlineSchedule, stream_schedule
from .schedule import Schedule

#: A rig's calibrated rate differs by less than this share from day to day.
RATE_TOLERANCE = 1e-3
#: A model keeps this many of its last events.
MAX_EVENTS = 4096


@dataclass
class Model(ModelState):
    _schedules: list[Schedule] | None = field(default=None, init=False, repr=False, compare=False)

    # Starting, loading and saving.

    @classmethod
    def start(
        cls,
        sampling_frequency: float,
        num_channels: int,
        locations: Any,
        labels: Any,
        params: Mapping[str, Any],
        sampling: Sampling = UNDECLARED,
        saved: "Model | None" = None,
    ) -> "Model":
        """A model at sample 0: a new one, or the one that ``params["model"]`` names.

        That may be given as ``saved``, if it comes from ``to_start_from``.
        """
        path = check_params(params).get("model")
        check_rate(sampling_frequency)
        if path is None:
            model = cls(Settings.from_params(params), float(sampling_frequency), int(num_channels), [], [])
            model.use_groups(find_groups(num_channels, locations, labels))
            model.intake = Intake.of(sampling, num_channels)
            if model.settings.preset == "adaptive" and surveyed_sets(model.groups):
                model.intake.unsurveyed = []
            return model

        saved = saved or cls.to_start_from(params)
        if num_channels != saved.num_channels:
            raise ValueError(f"The model {path} is for {saved.num_channels} channels, and the data has {num_channels}.")
        if abs(sampling_frequency / saved.sampling_frequency - 1) > RATE_TOLERANCE:
            raise ValueError(
                f"The model {path} is for a sampling rate of {saved.sampling_frequency:g} Hz, "
                f"and the data has {sampling_frequency:g} Hz."
            )
        saved.intake = Intake.of(sampling, num_channels, saved.intake)
        return saved

    @classmethod
    def to_start_from(cls, params: Mapping[str, Any]) -> "Model":
        """The one that ``params["model"]`` names, at sample 0 of another recording."""
        saved = cls.load(params["model"])
        settings = Settings.from_params(params, saved.settings)
        for schedule in saved.schedules:
            if isinstance(schedule, OnlineSchedule) and schedule.engine.learner.noise:
                # A frozen model labels as it was saved, whatever this release would learn from its last half block.
                schedule.learns = settings.learn
            schedule.flush()
        for engine in saved.engines:
            if isinstance(engine, Adaptive):
                engine.begin_recording(settings)
        no_spikes = saved.recent_spikes[:0]
        return replace(saved, settings=settings, offsets=None, received=0, origin=0, events=[], recent_spikes=no_spikes)

    @classmethod
    def load(cls, path: PathLike) -> "Model":
        """Read a model file, or the one in a folder that `run_sorter` or the `nss` command wrote."""
        state = read_model(path)
        return cls(**{item.name: getattr(state, item.name) for item in fields(ModelState)})

    def blank_model_of(self, group: Group) -> "Model":
        """A new one of the default preset, for the channels of one group alone."""
        settings = Settings.from_params({"n_jobs": self.settings.n_jobs, "motion": self.settings.motion})
        model = Model(settings, self.sampling_frequency, len(group.channels), [], [])
        model.use_groups([replace(group, channels=np.arange(len(group.channels), dtype=np.int64), family=-1)])
        model.intake = Intake(None if self.intake.shifts is None else self.intake.shifts[group.channels])
        return model

    def restore(self, state: ModelState) -> None:
        """Become as a checkpoint was, but for the settings."""
        for item in fields(ModelState):
            if item.name != "settings":
                setattr(self, item.name, getattr(state, item.name))
        self._schedules = None

    def use_groups(self, groups: list[Group]) -> None:
        """Each gets a new engine, which knows nothing."""
        self.groups = groups
        self.engines = [ENGINES[self.settings.preset](context) for context in self.contexts()]
        self._schedules = None

    def save(self, path: PathLike) -> None:
        self._settle()
        write_model(path, self)

    def save_later(self, path: PathLike) -> Callable[[], None]:
        """Copy the state now; what this returns writes it."""
        self._settle()
        return write_model_later(path, self)

    def at_rest(self) -> "Model":
        """What it knows, as if the stream had just been flushed. The two share their learners."""
        pairs = zip(self.engines, self.contexts())
        engines = [engine.at_rest(context) for engine, context in pairs if isinstance(engine, Adaptive)]
        intake = replace(self.intake, tail=None, recent=None, unsurveyed=None, surveyed_ahead=0)
        return replace(self, engines=[*engines], offsets=None, origin=self.received, intake=intake)

    @property
    def schedules(self) -> list[Schedule]:
        """Each group's, for a stream."""
        if self._schedules is None:
            self._schedules = [stream_schedule(*pair) for pair in zip(self.engines, self.contexts())]
        return self._schedules

    def contexts(self, tap: bool = False) -> list[GroupContext]:
        return [
            GroupContext(self.settings, self.sampling_frequency, group, tap, index=index)
            for index, group in enumerate(self.groups)
        ]

    def _settle(self) -> None:
        for schedule in self._schedules or ():
            schedule.settle()

    # Ids. Unit i of group g has the number i × groups + g, which is its id unless a sorting was adopted.

    def ids_of(self, numbers: Any) -> Any:
        if self.adopted_ids is None:
            return numbers
        adopted = np.append(self.adopted_ids, -1)[np.minimum(numbers, len(self.adopted_ids))]
        return np.where(adopted >= 0, adopted, numbers + self.first_new_id)

    def unit_ids(self, group: int, units: Any) -> Any:
        """The ids of some of a group's units; -1 stays -1."""
        return np.where(np.asarray(units) < 0, -1, self.ids_of(np.asarray(units) * len(self.groups) + group))

    def unit_id(self, group: int, unit: int) -> int:
        return -1 if unit < 0 else int(self.ids_of(int(unit) * len(self.groups) + group))

    def home_of(self, unit_id: int) -> tuple[int, int]:
        """The index of a unit's group, and its number there."""
        number = unit_id - self.first_new_id
        if self.is_adopted(unit_id):
            number = int(np.flatnonzero(self.adopted_ids == unit_id)[0])
        return number % len(self.groups), number // len(self.groups)

    def is_adopted(self, unit_id: int) -> bool:
        return self.adopted_ids is not None and unit_id in self.adopted_ids

    def present_ids(self) -> list[int]:
        ids = np.concatenate([self.unit_ids(index, engine.unit_numbers()) for index, engine in enumerate(self.engines)])
        return [unit_id for unit_id in np.sort(ids).tolist() if not self.is_hidden(unit_id)]

    # Verdicts. A unit's own group gives one, which what the other groups show of it may lower.

    def verdict_of(self, unit_id: int) -> Verdict | None:
        """None if it has ended."""
        group, unit = self.home_of(unit_id)
        engine = self.engines[group]
        verdict = engine.verdicts.get(unit) if isinstance(engine, Adaptive) else Verdict()
        return None if verdict is None else self.doubted(unit_id, verdict)

    def set_doubt(self, unit_id: int, reason: Reason | None) -> None:
        """Note what the other groups have shown of a unit."""
        if reason is None:
            self.doubts.pop(unit_id, None)
        else:
            self.doubts[unit_id] = reason

    def doubted(self, unit_id: int, verdict: Verdict) -> Verdict:
        """The ``verdict`` of a unit's own group, or a lower one if other groups fire with it."""
        best = self._best_quality(unit_id)
        if QUALITIES.index(best) >= QUALITIES.index(verdict.quality):
            return verdict
        return verdict._replace(quality=best, reason=self.doubts[unit_id].sentence)

    def is_hidden(self, unit_id: int) -> bool:
        """Whether a unit that its own group shows is under ``min_quality`` all the same."""
        return QUALITIES.index(self._best_quality(unit_id)) < QUALITIES.index(self.settings.min_quality)

    def _best_quality(self, unit_id: int) -> str:
        if unit_id not in self.doubts:
            return "good"
        return "mua" if self.doubts[unit_id] is Reason.SUSPECT else "noise"

    # What it knows, in terms of the recording's channels and the sorting's ids.

    def units(self, ended: bool = False) -> Array:
        """A row for each present unit, by rising id; with ``ended``, also for those merged or retired in this run."""
        rows = []
        for index, (group, engine) in enumerate(zip(self.groups, self.engines)):
            for unit in engine.units(ended):
                unit_id = self.unit_id(index, unit.unit)
                if ended or not self.is_hidden(unit_id):
                    figures = group.label, group.channels[unit.peak_channel], unit.snr, unit.isolation
                    rows.append((unit_id, *figures, *self.doubted(unit_id, unit.verdict)))
        return np.array(sorted(rows), unit_dtype(self._label_dtype()))

    def networks(self) -> list[list[FrozenNetwork]]:
        """Each group's."""
        return [
            [self._for_the_recording(network, context) for network in engine.networks(context)]
            for engine, context in zip(self.engines, self.contexts())
        ]

    def motion(self, points: list[tuple[int, int, int, Array]]) -> Array:
        """The result's rows for ``points``: segment, sample, group, and the displacement at that group's knots."""
        rows = []
        for segment, sample, index, displacements_um in points:
            engine = self.engines[index]
            assert isinstance(engine, Adaptive) and engine.learner.tracker
            tracker = engine.learner.tracker
            for knot_um, displacement_um in zip(tracker.knots_um, displacements_um):
                rows.append((segment, self.groups[index].label, sample, tracker.axis, knot_um, displacement_um))
        return np.array(rows, motion_dtype(self._label_dtype()))

    def _for_the_recording(self, network: FrozenNetwork, context: GroupContext) -> FrozenNetwork:
        ids = self.unit_ids(context.index, network.unit_ids)
        ids = np.where([self.is_hidden(unit_id) for unit_id in ids.tolist()], -1, ids)
        return replace(network, unit_ids=ids, channels=context.group.channels[network.channels])

    def _label_dtype(self) -> np.dtype:
        kind = np.array([group.label for group in self.groups]).dtype
        return np.dtype(np.int64) if kind.kind == "i" else kind
