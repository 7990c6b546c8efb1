"""The set of units, and the moves that change it: birth, split, merge and retirement."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..curation.reasons import QUALITIES, Reason
from ..curation.verdict import Verdict
from ..frontend.noise import Noise
from ..matching.shapes import Neighbourhoods, advance
from . import memory
from .background import LIKE_STRAYS, STRAY_S
from .events import Pool
from .extraction import SPIKE
from .features import TO_FEATURES
from .m_step import cost_of, fatigue_at, take_means, teach
from .rivals import Rivals, rivals_of
from .split_test import Contest, paths_of
from .tails import Tail, duration_of, tail_distance
from .tally import forget_confusion, tally_confusion
from .templates import centre_on_peak, remake
from .transform import WhiteningTransform
from .units import Unit, Units

#: Units whose peak channels lie further apart are never mistaken for each other.
RIVAL_UM = 75.0
#: At a smaller squared distance, a unit may be the other's tail, which only their true proportions show.
CLOSE = 12.0
#: A tail is not carried as the tissue moves, so beyond this it tells nothing.
STEADY_UM = 5.0
SPLIT_WEIGHT = 32.0  # spikes, at most, that a half's template counts for: beyond its features, it is still the whole's
MINOR_PART = 0.1  # a split of less than this share leaves the unit's verdict valid


class Change(NamedTuple):
    kind: str
    unit_id: int
    other_id: int


class Division(NamedTuple):
    """How a unit's past is shared with one that was split from it."""

    keys: tuple[int, int]
    neighbourhood: int
    components: Array
    times: Array
    shares: Array  # the second's, at those times
    offsets: tuple[Array, Array]  # each one's features at those times, less those of the whole


@dataclass
class Population:
    neighbourhoods: Neighbourhoods
    noise: Noise | None = None
    tails: dict[int, Tail] = field(default_factory=dict)  # by key, while a unit has one or is being looked at for one
    changes: list[Change] = field(default_factory=list)  # until they are collected
    journal: list[Division | tuple[int, int]] = field(default_factory=list)  # of the last block; merges: gone, kept
    clock: float = 0.0  # seconds of signal seen
    next_key: int = 0
    next_id: int = 0
    takes_snippets: bool = False  # their detector has aligned them, and has cut off the small ones
    sees_gaps: bool = True  # not in snippets whose detector has a dead time that looks like a refractory period
    jumped_at: float = -np.inf  # when the probe last jumped
    is_swaying: bool = False  # the tissue, with the heartbeat and breath
    sway_at: float = 0.0  # when to look for the tissue's sway again

    @cached_property
    def units(self) -> Units:
        return Units(self.neighbourhoods)

    @cached_property
    def transform(self) -> WhiteningTransform:
        assert self.noise is not None
        return WhiteningTransform(self.noise, self.neighbourhoods)

    def verdicts(self) -> dict[int, Verdict]:
        """By name."""
        return {unit.name: unit.verdict for unit in self.units if unit.owner_id < 0}

    def collect_changes(self) -> list[Change]:
        changes, self.changes = self.changes, []
        return changes

    def near(self, unit: Unit, radius_um: float) -> Array:
        """The slots of the other units that peak within this distance, or on the only site."""
        slots = self.units.slots[self.units.slots != unit.slot]
        if len(self.neighbourhoods.channels) == 1:
            return slots
        return slots[self.transform.distances(unit.peak_channel)[self.units.rows["peak_channel"][slots]] <= radius_um]

    def rivals(self, unit: Unit) -> Rivals:
        arrays = unit.arrays
        near = self.near(unit, RIVAL_UM)
        homes = np.array([unit.neighbourhood])
        return rivals_of(
            unit.template[None], homes, arrays.templates, arrays.rows["neighbourhood"], near, self.neighbourhoods
        )

    def stray_hz(self, unit: Unit) -> float:
        """The rate at which its commoner rivals' spikes are badly peeled, and may pass for another unit's."""
        rates, rivals = self.units.rows["usual_rate"], self.rivals(unit).rows[0]
        commonest = rates[rivals[rivals >= 0]].max(initial=0.0)
        return float(
            LIKE_STRAYS * STRAY_S * rates[self.near(unit, RIVAL_UM)].sum() * commonest * (commonest > unit.usual_rate)
        )

    def tail_distances(self, unit: Unit, other: Unit) -> tuple[float, float]:
        """In noise levels: how far each has a tail that the other lacks."""
        if np.ptp(unit.notes["shift"]) > STEADY_UM:
            return 0.0, 0.0
        mine, theirs = self.tails.get(unit.key), self.tails.get(other.key)
        first = tail_distance(mine, theirs, other.tail_count > 0, unit.energy)
        return first, tail_distance(theirs, mine, unit.tail_count > 0, other.energy)

    def templates_of(self, unit: Unit) -> list[Unit]:
        """All that are reported under its name."""
        return self.units.at(self.units.slots[self.units.names()[self.units.slots] == unit.name])

    def found(self, neighbourhood: int, founders: Pool, shift: float = 0.0, recentre: bool = True) -> Unit:
        """A unit on trial."""
        unit, waveforms, count = self._add(neighbourhood), founders.waveforms, len(founders.times)
        unit.shift, unit.awake_s = shift, founders.seconds(self.clock)
        unit.rate = unit.usual_rate = count / unit.awake_s
        figures = (np.array([float(value)]) for value in (count, founders.shifts.mean(), founders.times.mean()))
        take_means(unit.arrays, np.array([unit.slot]), waveforms.mean(axis=0)[None], *figures)
        remake(unit, self.transform)
        unit.components[:] = memory.components_for(unit, self.neighbourhoods, neighbourhood)
        spikes = np.ones(count, SPIKE)
        spikes["time"], spikes["shadowed"] = founders.times, False
        teach(unit.arrays, np.full(count, unit.slot), spikes, np.ones(count), waveforms, TO_FEATURES)
        unit.count, unit.duration = 0, duration_of(unit)
        remake(unit, self.transform)
        unit.cost = cost_of(unit.rate)
        centre_on_peak(unit, self.transform, recentre and not self.takes_snippets)
        return unit

    def split(self, unit: Unit, contest: Contest) -> Unit:
        """The unit keeps the greater part of its spikes. Returns the one that gets the rest."""
        if contest.second.mean() > 0.5:
            contest = contest._replace(second=1 - contest.second, shares=1 - contest.shares)
        values, notes, arrays = memory.deviations(unit), unit.notes.copy(), unit.arrays
        whole, *paths = paths_of(values, notes, unit.energy, contest)
        second = contest.second > (np.arange(len(notes)) * 0.618034) % 1  # drawn, as new spikes are
        child = self._add(unit.neighbourhood)
        child.late_excess = unit.late_excess
        child.components[:] = unit.components
        child.parent_id, child.shift, child.duration, child.anchored = unit.unit_id, unit.shift, unit.duration, 1
        template, rate, usual = unit.template.copy(), unit.rate, unit.usual_rate
        nearest = np.abs(arrays.anchors["shift"][unit.slot, : unit.anchored] - unit.shift).argmin()
        anchor = arrays.anchors[unit.slot, nearest].copy()
        for part, rows, path, shares in zip(
            (unit, child), (~second, second), paths, (1 - contest.shares, contest.shares)
        ):
            last, count = np.flatnonzero(rows)[-1], int(rows.sum())
            if part is child or second.mean() > MINOR_PART:
                part.anchored, part.tally, arrays.means[part.slot, 0] = 1, 0, template
                part.tally["spikes"] = count
                arrays.means[part.slot, 0] += memory.on_channels(unit.components, path[last])
                weight = min(count, anchor["weight"], np.inf if values.shape[1] == len(template) else SPLIT_WEIGHT)
                arrays.anchors[part.slot, 0] = unit.neighbourhood, unit.shift, notes["time"][last], weight, 1 / count
                remake(part, self.transform)
            memory.set_deviations(part, values[rows] + memory.centre_of(part, template - part.template), notes[rows])
            part.set_times(
                notes["time"][rows] if part is child else unit.times[~np.isin(unit.times, notes["time"][second])]
            )
            part.rate, part.usual_rate, part.awake_s = rate * shares[-1], usual * shares[rows].mean(), unit.awake_s
            part.hidden = 0
        if not unit.fired or second.mean() > MINOR_PART:
            unit.set_times(notes["time"][~second])
        rivals, child.cost = np.tile([unit.slot, child.slot], (len(notes), 1)), cost_of(child.rate)
        tally_confusion(arrays.rows, self.units.names(), rivals, np.c_[1 - contest.second, contest.second])
        offsets = paths[0] - whole, paths[1] - whole
        keys = unit.key, child.key
        self.journal.append(
            Division(keys, unit.neighbourhood, unit.components.copy(), notes["time"], contest.shares, offsets)
        )
        for part in unit, child:
            centre_on_peak(part, self.transform, not self.takes_snippets)
        return child

    def united(self, unit: Unit, other: Unit, lag: int) -> tuple[Array, Array, Array]:
        """The spikes of both, as deviations from the first's template; their notes; and which are the other's.

        The first's template, advanced by ``lag``, lines up with the other's.
        """
        theirs = memory.reframed(other, self.neighbourhoods, unit.neighbourhood, unit.components, -lag)
        template = advance(self.neighbourhoods.moved(other.template, other.neighbourhood, unit.neighbourhood), -lag)
        values = np.concatenate([memory.deviations(unit), theirs + memory.centre_of(unit, template - unit.template)])
        notes = np.concatenate([unit.notes, other.notes])
        notes["shift"][unit.remembered :] += unit.shift - other.shift
        notes["fatigue"][: unit.remembered] += fatigue_at(unit.notes["time"], other.notes)
        notes["fatigue"][unit.remembered :] += fatigue_at(other.notes["time"], unit.notes)
        order = np.argsort(notes["time"], kind="stable")
        return values[order], notes[order], order >= unit.remembered

    def merge(self, gone: Unit, kept: Unit, lag: int, slack: float = 0.0) -> Unit:
        """Returns the one whose id is older, and lives on. ``slack`` is the change that a silence between them hid."""
        if gone.seniority < kept.seniority and gone.adopted >= kept.adopted:
            gone, kept, lag = kept, gone, -lag
        (values, notes, theirs), template = self.united(kept, gone, -lag), kept.template.copy()
        notes["slack"][np.argmax(theirs != theirs[0])] += slack
        means = advance(self.neighbourhoods.moved(gone.template, gone.neighbourhood, kept.neighbourhood), lag)
        lacking = ~np.isin(
            self.neighbourhoods.channels[kept.neighbourhood], self.neighbourhoods.channels[gone.neighbourhood]
        )
        means[lacking], newest = template[lacking], max(gone.notes["time"][-1], kept.notes["time"][-1])
        weight = min(gone.support, 1.0 + np.count_nonzero(gone.notes["time"] > newest - 60))
        figures = (np.array([float(value)]) for value in (weight, kept.shift, newest))
        take_means(kept.arrays, np.array([kept.slot]), means[None], *figures)
        remake(kept, self.transform)
        memory.set_deviations(kept, values + memory.centre_of(kept, template - kept.template), notes)
        kept.set_times(np.sort(np.concatenate([kept.times, gone.times])))
        if not slack and gone.count > MINOR_PART * kept.count:  # what they took from each other no longer counts
            forget_confusion(kept.tally)
            tally_confusion(
                self.units.rows, self.units.names(), np.full((len(notes), 1), kept.slot), np.ones((len(notes), 1))
            )
        kept.rate, kept.count = kept.rate + gone.rate, kept.count + gone.count
        kept.usual_rate = max(kept.usual_rate, gone.usual_rate)
        kept.score = max(kept.score, gone.score)
        kept.sways |= gone.sways
        kept.asleep, kept.is_from_model = kept.asleep and gone.asleep, False
        centre_on_peak(kept, self.transform, not self.takes_snippets)
        self.journal.append((gone.key, kept.key))
        if max(kept.unit_id, kept.owner_id) < 0 <= gone.unit_id and not kept.adopted:
            self.give_id(kept)
        self.remove(gone, "merge", max(kept.unit_id, kept.owner_id))
        return kept

    def remove(self, unit: Unit, kind: str = "retirement", into: int = -1) -> None:
        self.end_id(unit, kind, into)
        self.tails.pop(unit.key, None)
        self.units.remove(unit)

    def give_id(self, unit: Unit) -> None:
        if unit.former_id >= 0:
            unit.unit_id, unit.former_id, unit.parent_id = unit.former_id, -1, -1
        else:
            unit.unit_id, self.next_id = self.next_id, self.next_id + 1
        unit.owner_id, unit.quality, unit.reason = -1, QUALITIES.index("mua"), Reason.UNJUDGED
        self.changes.append(Change("split" if unit.parent_id >= 0 else "birth", int(unit.unit_id), int(unit.parent_id)))

    def take_id(self, unit: Unit, reason: int) -> None:
        """It is no neuron, for this reason. It gets its id back if that changes."""
        if unit.adopted:
            return
        if unit.unit_id >= 0:
            self.end_id(unit, "retirement", -1)
            unit.unit_id, unit.former_id = -1, unit.unit_id
        unit.owner_id, unit.quality, unit.reason = -1, QUALITIES.index("noise"), reason

    def report_with(self, unit: Unit, owner: Unit) -> None:
        """It keeps a template of its own."""
        self.end_id(unit, "merge", owner.name)
        unit.unit_id, unit.former_id, unit.owner_id, unit.reason = -1, -1, owner.name, Reason.UNJUDGED

    def end_id(self, unit: Unit, kind: str, into: int) -> None:
        if unit.unit_id >= 0:
            self.changes.append(Change(kind, int(unit.unit_id), int(into)))
            for other in self.units.at(self.units.slots[self.units.column("owner_id") == unit.unit_id]):
                other.owner_id, other.quality, other.reason = into, 0, Reason.UNJUDGED if into >= 0 else Reason.ON_TRIAL
                other.sways &= into >= 0

    def _add(self, neighbourhood: int) -> Unit:
        unit, self.next_key = self.units.add(self.next_key), self.next_key + 1
        unit.neighbourhood, unit.born, unit.reviewed_at = neighbourhood, self.clock, self.clock
        return unit
