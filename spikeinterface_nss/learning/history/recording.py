"""Records how each unit's template and rate change during the first pass."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ..model.memory import on_channels
from ..model.templates import ANCHOR_UM, NOISY_VALUES
from ..review.split import MINOR_SHARE
from ..state import LearnerState, MergeRecord, SplitRecord
from ..transform import WhiteningTransform
from ..units import Unit
from ..update.rates import RATE_WINDOW_S

#: On a bundle of wires, a unit has this many snapshots. When they run out, the most crowded in time goes.
BUNDLE_SNAPSHOTS = 128
#: On a probe, they are larger, and it has this many.
PROBE_SNAPSHOTS = 24
#: Another snapshot is taken once this share of the spikes that a template rests on are new.
NEW_SHARE = 0.25
#: How two neurons differ is known only for about this far from where they were split.
SPLIT_KNOWN_UM = 5.0


class Snapshot(NamedTuple):
    """A unit's template at one time."""

    time_s: float  # the mean of its spikes'
    shift_um: float  # the tissue's displacement at its peak
    error: float  # expected, as a share of its energy
    num_bad_channels: int
    peak_channel: int
    neighbourhood: int
    template: Array
    transform: WhiteningTransform


@dataclass
class UnitHistory:
    counts: list[float]  # its spikes in each block; NaN before it was known
    snapshots: list[Snapshot] = field(default_factory=list)
    template_count: int = -(10**9)  # the unit's, at the last snapshot
    template_shift_um: float = 0.0  # likewise


class BlockSpan(NamedTuple):
    middle_s: float
    duration_s: float
    transform: WhiteningTransform | None
    displacement_um: Array | None  # at the tracker's knots


@dataclass
class History:
    units: dict[int, UnitHistory] = field(default_factory=dict)  # by key
    spans: list[BlockSpan] = field(default_factory=list)

    def add_block(self, state: LearnerState, start_s: float) -> None:
        """Note a block that began at ``start_s``, and has just updated the units."""
        transform = state.transform if state.noise else None
        previous = self.spans[-1].transform if self.spans else None
        if previous is not None and previous is not transform:
            previous.free_tables()
        duration_s = max(state.clock_s - start_s, 1e-3)
        displacement_um = state.tracker.displacement_um if state.tracker else None
        self.spans.append(BlockSpan(start_s + duration_s / 2, duration_s, transform, displacement_um))
        for key, history in self.units.items():
            history.counts.append(state.block_counts.get(key, np.nan))

    def take_snapshots(self, state: LearnerState, is_last: bool = False) -> None:
        """Of the templates that have changed enough; or, for the last time, of all."""
        self.follow_lineage(state)
        column = state.units.column
        keys = column("key").tolist()
        self.units = {key: self.units.get(key) or self._unknown() for key in keys}
        if state.noise is None or not keys:
            return

        counts = np.array([history.template_count for history in self.units.values()])
        shifts_um = np.array([history.template_shift_um for history in self.units.values()])
        needed_spikes = 0 if is_last else NEW_SHARE * column("template_spikes")
        has_grown = column("template_count") - counts >= needed_spikes
        has_moved = np.abs(column("template_shift_um") - shifts_um) > ANCHOR_UM
        for unit in state.units.where(has_grown | has_moved):
            self._take_snapshot(state, unit)

    def follow_lineage(self, state: LearnerState) -> None:
        """Share and join the histories of the units that have been split or merged."""
        for record in state.lineage:
            if isinstance(record, SplitRecord):
                self._split(state, record)
            else:
                self._merge(record)
        state.lineage = []

    def _unknown(self) -> UnitHistory:
        return UnitHistory([np.nan] * len(self.spans))

    def _take_snapshot(self, state: LearnerState, unit: Unit) -> None:
        times_s = unit.stored["time_s"]
        history = self.units[unit.key]
        history.template_count = unit.template_count
        history.template_shift_um = unit.template_shift_um
        shift_um = _applied_shift_um(state, unit.peak_channel) + unit.template_shift_um - unit.shift_um
        history.snapshots.append(
            Snapshot(
                time_s=float(times_s[-min(int(unit.template_spikes / 2) + 1, len(times_s))]),
                shift_um=float(shift_um),
                error=float((NOISY_VALUES / unit.template_spikes + unit.shift_error) / unit.energy),
                num_bad_channels=len(state.transform.noise.faults),
                peak_channel=int(unit.peak_channel),
                neighbourhood=int(unit.neighbourhood),
                template=unit.template.copy(),
                transform=state.transform,
            )
        )
        is_probe = unit.arrays.anchors.shape[1] > 1
        while len(history.snapshots) > (PROBE_SNAPSHOTS if is_probe else BUNDLE_SNAPSHOTS):
            times_s = np.array([snapshot.time_s for snapshot in history.snapshots])
            del history.snapshots[1 + int(np.argmin(np.abs(times_s[2:] - times_s[:-2])))]

    def _merge(self, record: MergeRecord) -> None:
        gone = self.units.get(record.gone_key)
        if gone is None:
            return
        kept = self.units.setdefault(record.kept_key, self._unknown())
        kept.snapshots = sorted(kept.snapshots + gone.snapshots, key=lambda snapshot: snapshot.time_s)
        both = np.array([kept.counts, gone.counts])
        kept.counts = np.where(np.isnan(both).all(axis=0), np.nan, np.nansum(both, axis=0)).tolist()

    def _split(self, state: LearnerState, record: SplitRecord) -> None:
        """Each half gets the whole's templates, changed as it differed from the whole at the time."""
        whole = self.units.get(record.keys[0])
        if whole is None:
            return
        times_s = record.times_s
        child_shares = np.interp([span.middle_s for span in self.spans], times_s, record.child_shares)
        for key, shares, offsets in zip(record.keys, (1 - child_shares, child_shares), record.offsets):
            half = UnitHistory((whole.counts * shares).tolist())
            self.units[key] = half
            for old in whole.snapshots:
                moved_um = abs(old.shift_um - _applied_shift_um(state, old.peak_channel)) if state.tracker else 0.0
                is_near = moved_um < SPLIT_KNOWN_UM and old.neighbourhood == record.neighbourhood
                if is_near and old.time_s >= times_s[0] - RATE_WINDOW_S:
                    change = offsets[min(int(times_s.searchsorted(old.time_s)), len(times_s) - 1)]
                    template = old.template + on_channels(record.components, change)
                    error = old.error / max(float(shares.mean()), 0.01)
                    if len(change) < len(template):  # beyond its components, the template is still the whole's
                        error += 0.01
                    half.snapshots.append(old._replace(template=template, error=error))
                elif shares.mean() > 1 - MINOR_SHARE:
                    half.snapshots.append(old)


def _applied_shift_um(state: LearnerState, channel: int) -> float:
    if state.tracker is None:
        return 0.0
    return float(state.tracker.at(channel, state.tracker.applied_um))
