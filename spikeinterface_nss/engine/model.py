"""A sorter: its state, and the loops that feed it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._kernels import Array
from ..curation.reasons import QUALITIES, Reason
from ..curation.verdict import Verdict
from ..frontend.intake import UNDECLARED, Intake, Sampling
from ..frontend.layout import find_groups, surveyed_sets
from ..network.frozen import FrozenNetwork
from ..parameters import Settings, check_params, check_rate
from ..presets import ENGINES
from ..presets.adaptive import Adaptive
from ..presets.parts import GroupContext
from ..storage.container import PathLike
from ..storage.model import State, read_model, write_model, write_model_later
from ..storage.result import motion_dtype, unit_dtype
from .online.schedule import live_loop
from .schedule import Loop

RATE_TOLERANCE = 1e-3  # a rig's calibrated rate differs a little from day to day


class Model(State):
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
        """A model at sample 0: a new one, or the one that ``params["model"]`` names, which may be given as ``saved``.

        It must then come from ``to_start_from``.
        """
        path = check_params(params).get("model")
        check_rate(sampling_frequency)
        if path is None:
            settings, rate = Settings.from_params(params), float(sampling_frequency)
            groups = find_groups(num_channels, locations, labels)
            engines = [ENGINES[settings.preset](GroupContext(settings, rate, group)) for group in groups]
            intake = Intake.of(sampling, num_channels)
            intake.unsurveyed = [] if settings.preset == "adaptive" and surveyed_sets(groups) else None
            return cls(settings, rate, int(num_channels), groups, engines, intake=intake)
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
        for loop in saved.loops:
            loop.flush()
        for engine in saved.engines:
            if isinstance(engine, Adaptive):
                engine.begin_recording(settings)
        return replace(
            saved,
            settings=settings,
            offsets=None,
            received=0,
            origin=0,
            events=[],
            recent_spikes=saved.recent_spikes[:0],
        )

    @classmethod
    def load(cls, path: PathLike) -> "Model":
        """Read a model file, or the one in a folder that `run_sorter` or the `nss` command wrote."""
        return cls(**vars(read_model(path)))

    def save(self, path: PathLike) -> None:
        write_model(path, self._settled())

    def save_later(self, path: PathLike) -> Callable[[], None]:
        """Copy the state now; what this returns writes it."""
        return write_model_later(path, self._settled())

    def at_rest(self) -> "Model":
        """What it knows, as if the stream had just been flushed. The two share their learners."""
        pairs = zip(self.engines, self.contexts())
        engines = [engine.at_rest(context) for engine, context in pairs if isinstance(engine, Adaptive)]
        intake = replace(self.intake, tail=None, recent=None, unsurveyed=None, surveyed_ahead=0)
        return replace(self, engines=[*engines], offsets=None, origin=self.received, intake=intake)

    @cached_property
    def loops(self) -> list[Loop]:
        """For a live stream."""
        return [live_loop(engine, context) for engine, context in zip(self.engines, self.contexts())]

    def _settled(self) -> "Model":
        for loop in self.loops:
            loop.settle()
        return self

    def contexts(self, tap: bool = False) -> list[GroupContext]:
        given = self.settings, self.sampling_frequency
        return [GroupContext(*given, group, tap, index=index) for index, group in enumerate(self.groups)]

    def unit_ids(self, group: int, units: Any) -> Any:
        """The ids of some of a group's units; -1 stays -1."""
        return np.where(np.asarray(units) < 0, -1, self.ids_of(np.asarray(units) * len(self.groups) + group))

    def unit_id(self, group: int, unit: int) -> int:
        return -1 if unit < 0 else int(self.ids_of(int(unit) * len(self.groups) + group))

    def ids_of(self, numbers: Any) -> Any:
        """Unit i of group g has the number i × groups + g, which is its id unless a sorting was adopted."""
        if self.adopted_ids is None:
            return numbers
        adopted = np.append(self.adopted_ids, -1)[np.minimum(numbers, len(self.adopted_ids))]
        return np.where(adopted >= 0, adopted, numbers + self.first_new_id)

    def units(self, ended: bool = False) -> Array:
        """A row for each present unit, by rising id; with ``ended``, also for those merged or retired in this run."""
        rows = [
            (
                self.unit_id(index, unit.unit),
                group.label,
                group.channels[unit.peak_channel],
                unit.snr,
                unit.isolation,
                *self.doubted(self.unit_id(index, unit.unit), unit.verdict),
            )
            for index, (group, engine) in enumerate(zip(self.groups, self.engines))
            for unit in engine.units(ended)
            if ended or not self.is_hidden(self.unit_id(index, unit.unit))
        ]
        label = np.array([group.label for group in self.groups]).dtype
        return np.array(sorted(rows), unit_dtype(label))

    def present_ids(self) -> list[int]:
        own = (self.unit_ids(index, engine.unit_numbers()) for index, engine in enumerate(self.engines))
        return [unit_id for unit_id in np.sort(np.concatenate(list(own))).tolist() if not self.is_hidden(unit_id)]

    def is_adopted(self, unit_id: int) -> bool:
        return self.adopted_ids is not None and unit_id in self.adopted_ids

    def home_of(self, unit_id: int) -> tuple[int, int]:
        """The index of a unit's group, and its number there."""
        number = unit_id - self.first_new_id
        if self.is_adopted(unit_id):
            number = int(np.flatnonzero(self.adopted_ids == unit_id)[0])
        return number % len(self.groups), number // len(self.groups)

    def verdict_of(self, unit_id: int) -> Verdict | None:
        """None if it has ended."""
        group, unit = self.home_of(unit_id)
        engine = self.engines[group]
        verdict = engine.verdicts.get(unit) if isinstance(engine, Adaptive) else Verdict()
        return verdict and self.doubted(unit_id, verdict)

    def set_doubt(self, unit_id: int, reason: Reason | None) -> None:
        """Note what the other groups have shown of a unit."""
        if reason is None:
            self.doubts.pop(unit_id, None)
        else:
            self.doubts[unit_id] = reason

    def doubted(self, unit_id: int, verdict: Verdict) -> Verdict:
        """The ``verdict`` of a unit's own group, or a lower one if other groups fire with it."""
        if QUALITIES.index(self._best_quality(unit_id)) >= QUALITIES.index(verdict.quality):
            return verdict
        return verdict._replace(quality=self._best_quality(unit_id), reason=self.doubts[unit_id].sentence)

    def is_hidden(self, unit_id: int) -> bool:
        """Whether a unit that its own group shows is under ``min_quality`` all the same."""
        return QUALITIES.index(self._best_quality(unit_id)) < QUALITIES.index(self.settings.min_quality)

    def _best_quality(self, unit_id: int) -> str:
        if unit_id not in self.doubts:
            return "good"
        return "mua" if self.doubts[unit_id] is Reason.SUSPECT else "noise"

    def _shown(self, unit_ids: Array) -> Array:
        return np.where([self.is_hidden(unit_id) for unit_id in unit_ids.tolist()], -1, unit_ids)

    def networks(self) -> list[list[FrozenNetwork]]:
        """Each group's networks, in terms of the recording's channels and the sorting's unit ids."""
        return [
            [
                replace(
                    net,
                    unit_ids=self._shown(self.unit_ids(index, net.unit_ids)),
                    channels=context.group.channels[net.channels],
                )
                for net in engine.networks(context)
            ]
            for index, (engine, context) in enumerate(zip(self.engines, self.contexts()))
        ]

    def motion(self, points: list[tuple[int, int, int, Array]]) -> Array:
        """The result's rows for ``points``: segment, sample, group, and the displacement at that group's knots."""
        rows = []
        for segment, sample, index, displacement in points:
            engine, group = self.engines[index], self.groups[index]
            assert isinstance(engine, Adaptive) and engine.learner.track
            track = engine.learner.track
            rows += [(segment, group.label, sample, track.axis, *pair) for pair in zip(track.knots, displacement)]
        return np.array(rows, motion_dtype(np.array([group.label for group in self.groups]).dtype))
