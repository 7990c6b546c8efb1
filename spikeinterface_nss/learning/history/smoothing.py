"""Makes a bank for any block of a recording: the final units, with the templates and rates that they had then."""

from dataclasses import replace

import numpy as np

from ..._kernels import Array
from ...matching.bank import Bank
from ...matching.shapes import LENGTH
from ..bank import build_bank
from ..motion.following import NEIGHBOURHOOD_STEP_UM
from ..motion.shifting import neighbourhood_after, shift_error_shares, shift_waveforms
from ..state import LearnerState
from ..transform import WhiteningTransform
from ..units import USUAL_DRIFT_VARIANCE, Unit
from ..update.rates import cost_of, rate_windows_s
from ..update.refresh import STALE_UM
from .recording import History, Snapshot, UnitHistory

#: A snapshot ages this many times as fast as its unit's drift variance says, since a drift keeps its direction.
AGEING_FACTOR = 3.0


class SmoothedTemplates:
    def __init__(self, history: History, state: LearnerState) -> None:
        self.state = state
        self.units = list(state.units)
        self.spans = history.spans
        self.histories = [history.units[unit.key] for unit in self.units]

        # Of each block.
        first_transform = next((span.transform for span in self.spans if span.transform), state.transform)
        self.transforms = [span.transform or first_transform for span in self.spans]
        self.shifts_um = np.array([_displacements_um(state, span.displacement_um) for span in self.spans])
        self.times_s = np.array([span.middle_s for span in self.spans])
        self.num_bad_channels = np.array([len(transform.noise.faults) for transform in self.transforms])

        self.chosen = [self._best_snapshots(unit, own) for unit, own in zip(self.units, self.histories)]
        durations_s = np.array([span.duration_s for span in self.spans])
        counts = np.array([own.counts for own in self.histories]).reshape(-1, len(self.spans)).T
        self.rates_hz = _smoothed_rates(counts, durations_s, state.units.column("usual_rate_hz"))

        # What was last converted to a block's noise model.
        self._transform = first_transform
        self._final_bank = _final_bank(state, first_transform)
        self._converted: dict[int, tuple[Snapshot, Array]] = {}  # by row

    def bank(self, block: int) -> Bank:
        transform = self.transforms[block]
        if transform is not self._transform:
            for used in set(self.transforms):
                used.free_tables()
            self._transform = transform
            self._final_bank = _final_bank(self.state, transform)
            self._converted = {}
        final = self._final_bank

        count = len(final.entries)
        templates = np.empty_like(final.templates)
        steps_um = np.zeros(count)
        sources = final.entries["neighbourhood"].copy()
        targets = sources.copy()
        for row in range(count):
            snapshot = self.histories[row].snapshots[self.chosen[row][block]]
            templates[row] = self._template(row, snapshot)
            steps_um[row] = self.shifts_um[block, snapshot.peak_channel] - snapshot.shift_um
            sources[row] = snapshot.neighbourhood
            targets[row] = snapshot.neighbourhood
            if abs(steps_um[row]) > NEIGHBOURHOOD_STEP_UM:
                axis = transform.shift_model.axis
                targets[row] = neighbourhood_after(final.neighbourhoods, snapshot.peak_channel, steps_um[row], axis)
        steps_um[np.abs(steps_um) < STALE_UM] = 0
        if steps_um.any():
            templates = shift_waveforms(transform.shift_model, templates, sources, targets, steps_um)

        entries = final.entries.copy()
        entries["cost"] = cost_of(self.rates_hz[block])
        tails = {row: tail for row, tail in final.tails.items() if entries["neighbourhood"][row] == targets[row]}
        entries["neighbourhood"] = targets
        return Bank(transform.noise, final.neighbourhoods, entries, templates, tails)

    def _best_snapshots(self, unit: Unit, history: UnitHistory) -> Array:
        """For each block. A template that lacks a channel which was still good is the last resort."""
        figures = [(one.time_s, one.shift_um, one.error, one.num_bad_channels) for one in history.snapshots]
        times_s, shifts_um, errors, num_bad_channels = np.array(figures).T[:, :, None]
        by_shifting = shift_error_shares(self.shifts_um[:, unit.peak_channel] - shifts_um)
        drift_variance = max(unit.drift_variance, USUAL_DRIFT_VARIANCE / 2)
        by_ageing = AGEING_FACTOR * drift_variance * np.abs(self.times_s - times_s)
        return (errors + by_shifting + by_ageing + (num_bad_channels > self.num_bad_channels)).argmin(axis=0)

    def _template(self, row: int, snapshot: Snapshot) -> Array:
        if snapshot.transform is self._transform:
            return snapshot.template
        if row not in self._converted or self._converted[row][0] is not snapshot:
            template = self._transform.converted(snapshot.template, snapshot.neighbourhood, snapshot.transform)
            self._converted[row] = snapshot, template
        return self._converted[row][1]


def _displacements_um(state: LearnerState, at_knots: Array | None) -> Array:
    """At each channel."""
    num_channels = len(state.neighbourhoods.nearest)
    if state.tracker is None or at_knots is None:
        return np.zeros(num_channels)
    return state.tracker.at(np.arange(num_channels), at_knots)


def _smoothed_rates(counts: Array, durations_s: Array, usual_hz: Array) -> Array:
    """(blocks, units), from the blocks on both sides. Before a unit was known, it is taken to have fired as usual."""
    counts = np.where(np.isnan(counts), np.outer(durations_s, usual_hz), counts)
    windows_s = rate_windows_s(usual_hz)
    spike_sums = np.zeros(counts.shape)
    time_sums = np.zeros(counts.shape)
    blocks = range(len(counts))
    for order in blocks, reversed(blocks):
        spikes = np.zeros(len(usual_hz))
        seconds = np.zeros(len(usual_hz))
        for block in order:
            fading = np.exp(-durations_s[block] / windows_s)
            spikes = spikes * fading + counts[block]
            seconds = seconds * fading + durations_s[block]
            spike_sums[block] += spikes
            time_sums[block] += seconds
    return spike_sums / time_sums


def _final_bank(state: LearnerState, transform: WhiteningTransform) -> Bank:
    """The learner's bank, with its tails under another noise model."""
    bank = build_bank(state)
    if transform is state.transform:
        return bank
    tails = {}
    for row, tail in bank.tails.items():
        whole = np.hstack([bank.templates[row], tail])
        whole = transform.converted(whole, bank.entries["neighbourhood"][row], state.transform)
        tails[row] = np.ascontiguousarray(whole[:, LENGTH:])
    return replace(bank, tails=tails)
