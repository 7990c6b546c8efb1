"""Remembers how each unit's template and rate changed, so that a second look can use those that held at each time."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Array
from ..matching.bank import Bank
from ..matching.shapes import LENGTH
from .learner import STALE_UM, Learner
from .m_step import RATE_S, RATE_SPIKES, cost_of
from .memory import on_channels
from .motion.following import NEIGHBOURHOOD_STEP_UM
from .motion.shifting import ERROR_UM, FAR_ERROR, ROUGH_ERROR, carried, neighbourhood_after
from .population import MINOR_PART, Division
from .templates import ANCHOR_UM, NOISY_VALUES
from .transform import WhiteningTransform
from .units import USUAL_WANDER, Unit

BUNDLE_SNAPSHOTS, PROBE_SNAPSHOTS = 128, 24  # of each unit; when they run out, the most crowded in time goes
NEW_SHARE = 0.25  # of the spikes that a template rests on, that must be new for another snapshot
AGEING = 3.0  # times its wander, since a neuron that drifts keeps its direction
SHARED_UM = 5.0  # how two neurons differ is known only for about this far from where they were split


class Snapshot(NamedTuple):
    time: float  # the mean of its spikes'
    shift: float  # the tissue's displacement at its peak
    error: float  # expected, as a share of its energy
    faults: int  # bad channels
    peak_channel: int
    neighbourhood: int
    template: Array
    transform: WhiteningTransform


def _displacement(learner: Learner, channels: Any, at_knots: Array | None) -> Array:
    track = learner.track
    return np.zeros(len(channels)) if track is None or at_knots is None else track.at(channels, at_knots)


@dataclass
class Past:
    """Of one unit."""

    counts: list[float]  # its spikes in each block; NaN before it was known
    snapshots: list[Snapshot] = field(default_factory=list)
    made: tuple[int, float] = (-(10**9), 0.0)  # its count and shift at the last snapshot
    converted: tuple[Snapshot, WhiteningTransform, Array] | None = (
        None  # the last template that was moved to another noise model
    )

    def best(self, times: Array, shifts: Array, faults: Array, wander: float) -> Array:
        """For each of some blocks. A template that lacks a channel which was still alive is the last resort."""
        time, shift, error, lacking = np.array([snapshot[:4] for snapshot in self.snapshots]).T[:, :, None]
        steps = np.abs(shifts - shift)
        carrying = -FAR_ERROR * np.expm1(-0.5 * (steps / ERROR_UM) ** 2) + ROUGH_ERROR * steps
        return (error + carrying + AGEING * wander * np.abs(times - time) + (lacking > faults)).argmin(axis=0)

    def template(self, snapshot: Snapshot, transform: WhiteningTransform) -> Array:
        if snapshot.transform is transform:
            return snapshot.template
        if self.converted is None or self.converted[0] is not snapshot or self.converted[1] is not transform:
            self.converted = (
                snapshot,
                transform,
                transform.converted(snapshot.template, snapshot.neighbourhood, snapshot.transform),
            )
        return self.converted[2]


class Span(NamedTuple):
    """A block."""

    middle: float  # seconds
    seconds: float
    transform: WhiteningTransform | None
    displacement: Array | None  # at the knots


@dataclass
class History:
    pasts: dict[int, Past] = field(default_factory=dict)  # by the unit's key
    spans: list[Span] = field(default_factory=list)

    def count(self, learner: Learner, since: float) -> None:
        """Note a block that began at ``since``, and has just taught the learner."""
        transform, track = learner.transform if learner.noise else None, learner.track
        if self.spans and (old := self.spans[-1].transform) not in (transform, None):
            old.forget()  # type: ignore[union-attr]
        seconds = max(learner.clock - since, 1e-3)
        self.spans.append(Span(since + seconds / 2, seconds, transform, track.displacement if track else None))
        for key, past in self.pasts.items():
            past.counts.append(learner.counts.get(key, np.nan))

    def record(self, learner: Learner, last: bool = False) -> None:
        """Keep the templates that have changed enough; or, for the ``last`` time, all."""
        transform, track = learner.transform if learner.noise else None, learner.track
        self.follow_journal(learner)
        keys, column = learner.units.column("key").tolist(), learner.units.column
        self.pasts = {key: self.pasts.get(key) or self._unknown() for key in keys}
        if transform is None or not keys:
            return
        counts, places = np.array([past.made for past in self.pasts.values()]).T
        due = column("made_count") - counts >= NEW_SHARE * column("support") * (not last)
        due |= np.abs(column("made_shift") - places) > ANCHOR_UM
        shifts = _displacement(learner, column("peak_channel"), track.placed if track else None)
        for unit, shift in zip(learner.units.at(learner.units.slots[due]), shifts[due].tolist()):
            self._snap(
                unit, shift, transform, PROBE_SNAPSHOTS if unit.arrays.anchors.shape[1] > 1 else BUNDLE_SNAPSHOTS
            )

    def follow_journal(self, learner: Learner) -> None:
        """Share and join the pasts of the units that have been split or merged."""
        for entry in learner.journal:
            self._divide(entry, learner) if isinstance(entry, Division) else self._join(*entry)
        learner.journal = []

    def _unknown(self) -> Past:
        return Past([np.nan] * len(self.spans))

    def _snap(self, unit: Unit, shift: float, transform: WhiteningTransform, most: int) -> None:
        past, times, support = self.pasts[unit.key], unit.notes["time"], unit.support
        time, error = times[-min(int(support / 2) + 1, len(times))], (NOISY_VALUES / support + unit.doubt) / unit.energy
        figures = (
            time,
            shift + unit.made_shift - unit.shift,
            error,
            len(transform.noise.faults),
            unit.peak_channel,
            unit.neighbourhood,
        )
        past.snapshots.append(Snapshot(*figures, unit.template.copy(), transform))
        past.made = unit.made_count, unit.made_shift
        while len(past.snapshots) > most:
            times = np.array([snapshot.time for snapshot in past.snapshots])
            del past.snapshots[1 + int(np.argmin(np.abs(times[2:] - times[:-2])))]

    def _join(self, gone: int, kept: int) -> None:
        if gone in self.pasts:
            other, past = self.pasts[gone], self.pasts.setdefault(kept, self._unknown())
            past.snapshots = sorted(past.snapshots + other.snapshots, key=lambda snapshot: snapshot.time)
            both = np.array([past.counts, other.counts])
            past.counts = np.where(np.isnan(both).all(axis=0), np.nan, np.nansum(both, axis=0)).tolist()

    def _divide(self, division: Division, learner: Learner) -> None:
        """Each half gets the whole's templates, changed as it differed from the whole at the time."""
        if (whole := self.pasts.get(division.keys[0])) is None:
            return
        times, track = division.times, learner.track
        second = np.interp([span.middle for span in self.spans], times, division.shares)
        for key, shares, offsets in zip(division.keys, (1 - second, second), division.offsets):
            past = self.pasts[key] = Past((whole.counts * shares).tolist())
            for old in whole.snapshots:
                moved = abs(old.shift - track.at(old.peak_channel, track.placed)) if track else 0.0
                if moved < SHARED_UM and old.neighbourhood == division.neighbourhood and old.time >= times[0] - RATE_S:
                    change = offsets[min(int(times.searchsorted(old.time)), len(times) - 1)]
                    template = old.template + on_channels(division.components, change)
                    error = old.error / max(shares.mean(), 0.01) + (len(change) < len(template)) * 0.01
                    past.snapshots.append(old._replace(template=template, error=error))
                elif shares.mean() > 1 - MINOR_PART:
                    past.snapshots.append(old)


class Hindsight:
    """The learner's last units, as they were in each block."""

    def __init__(self, history: History, learner: Learner) -> None:
        self.learner, self.units, self.spans = learner, list(learner.units), history.spans
        self.pasts = [history.pasts[unit.key] for unit in self.units]
        first = next((span.transform for span in self.spans if span.transform), learner.transform)
        self.lenses, self._last = (
            [span.transform or first for span in self.spans],
            (first, _with_tails_for(first, learner)),
        )
        channels = np.arange(len(learner.neighbourhoods.nearest))
        self.shifts = np.array([_displacement(learner, channels, span.displacement) for span in self.spans])
        times, seconds = np.array([span[:2] for span in self.spans]).T
        faults = np.array([len(transform.noise.faults) for transform in self.lenses])
        self.chosen = [
            past.best(times, self.shifts[:, unit.peak_channel], faults, max(unit.wander, USUAL_WANDER / 2))
            for unit, past in zip(self.units, self.pasts)
        ]
        counts = np.array([past.counts for past in self.pasts]).reshape(-1, len(times)).T
        usual = learner.units.column("usual_rate")
        self.rates = _smoothed_rates(np.where(np.isnan(counts), np.outer(seconds, usual), counts), seconds, usual)

    def bank(self, block: int) -> Bank:
        transform, shifts = self.lenses[block], self.shifts[block]
        if self._last[0] is not transform:
            for used in set(self.lenses):
                used.forget()
            self._last = transform, _with_tails_for(transform, self.learner)
        last = self._last[1]
        entries, templates, steps = last.entries.copy(), np.empty_like(last.templates), np.zeros(len(last.entries))
        homes, neighbourhoods, entries["cost"] = (
            entries["neighbourhood"].copy(),
            entries["neighbourhood"].copy(),
            cost_of(self.rates[block]),
        )
        for row, (past, chosen) in enumerate(zip(self.pasts, self.chosen)):
            best = past.snapshots[chosen[block]]
            templates[row], steps[row] = past.template(best, transform), shifts[best.peak_channel] - best.shift
            homes[row] = neighbourhoods[row] = best.neighbourhood
            if abs(steps[row]) > NEIGHBOURHOOD_STEP_UM:
                neighbourhoods[row] = neighbourhood_after(
                    last.neighbourhoods, best.peak_channel, steps[row], transform.carrier.axis
                )
        tails = {row: tail for row, tail in last.tails.items() if entries["neighbourhood"][row] == neighbourhoods[row]}
        entries["neighbourhood"], steps[np.abs(steps) < STALE_UM] = neighbourhoods, 0
        templates = carried(transform.carrier, templates, homes, neighbourhoods, steps) if steps.any() else templates
        return Bank(transform.noise, last.neighbourhoods, entries, templates, tails)


def _smoothed_rates(counts: Array, seconds: Array, usual: Array) -> Array:
    """(blocks, units), from the blocks on both sides. Before a unit was known, it is taken to have fired as usual."""
    windows = np.maximum(RATE_S, RATE_SPIKES / usual)
    sums = np.zeros((2, *counts.shape))
    for order in range(len(counts)), range(len(counts) - 1, -1, -1):
        running = np.zeros((2, len(usual)))
        for block in order:
            running *= np.exp(-seconds[block] / windows)
            running[0] += counts[block]
            running[1] += seconds[block]
            sums[:, block] += running
    return sums[0] / sums[1]


def _with_tails_for(transform: WhiteningTransform, learner: Learner) -> Bank:
    """The learner's bank, with its tails under another noise model."""
    bank, tails = learner.bank(), {}
    for row, tail in bank.tails.items() if transform is not learner.transform else ():
        whole = transform.converted(
            np.hstack([bank.templates[row], tail]), bank.entries["neighbourhood"][row], learner.transform
        )
        tails[row] = np.ascontiguousarray(whole[:, LENGTH:])
    return replace(bank, tails=tails or bank.tails)
