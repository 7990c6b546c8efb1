"""``preset="paper"``: samples ─ band-pass ─ detect and cut ─ two layers that learn ─ spikes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._kernels import Array
from ..frontend import peaks
from ..frontend.conditioner import TICK, Conditioner, Design, Signal
from ..frontend.filters import band_pass_taps
from ..frontend.inputs import resample_snippets
from ..frontend.peaks import PeakDetector, unit_inputs
from ..network.dictionary import DictionaryNetwork
from ..network.frozen import FrozenNetwork
from ..network.lca import Dynamics, Response
from ..parameters import Settings
from .parts import FOUND, Event, GroupContext, GroupOutput, UnitSummary, gap_edges

#: The network grows with the square of a group's channels.
MAX_CHANNELS = 16
#: The top of the paper's band.
FREQ_MAX_HZ = 3000.0
#: The paper's time step of the LCA.
STEP_MS = 0.1
#: With each spike, the sums that describe its unit keep this share.
MEMORY = 0.998
#: The columns of those sums.
_COUNT, _AMPLITUDE, _SHARE, _CHANNELS = range(4)


@lru_cache(maxsize=8)
def _design(sampling_frequency: float, freq_min: float, freq_max: float | None) -> Design:
    taps = band_pass_taps(sampling_frequency, freq_min, freq_max or FREQ_MAX_HZ)
    return Design(taps, sampling_frequency / peaks.RATE, (0.0, 0.0, 0.0), False)


def design_of(context: GroupContext) -> Design:
    return _design(context.sampling_frequency, context.settings.freq_min, context.settings.freq_max)


def dynamics_of(settings: Settings, late: bool) -> Dynamics:
    steps = settings.late_num_steps if late else settings.num_steps
    leak = STEP_MS / settings.tau_ms
    return Dynamics.of(settings.neuron, settings.bit_width, leak, settings.sparsity_threshold, steps)


@dataclass
class Paper:
    """Unit i is neuron i of layer 2."""

    conditioner: Conditioner
    detector: PeakDetector
    network: DictionaryNetwork
    tallies: Array  # (outputs, 3 + channels): fading sums of 1, amplitude, share of the code and peak channel
    earlier_s: float = 0.0  # signal before the last flush; the schedule goes on from there
    gap_start: int = -1

    drain_ticks = peaks.WINDOW // TICK

    @classmethod
    def assemble(cls, context: GroupContext) -> "Paper":
        settings = context.settings
        channels = len(context.group.channels)
        if channels > MAX_CHANNELS:
            raise ValueError(
                f"preset='paper' takes at most {MAX_CHANNELS} channels in a group, and group {context.group.label} "
                f"has {channels}. Use preset='adaptive', or divide the channels with the 'group' property."
            )
        inputs = peaks.WINDOW * channels
        seed = [settings.seed, int(context.group.channels[0])]
        network = DictionaryNetwork.random(inputs, settings.num_atoms or inputs, settings.num_outputs, seed)
        tallies = np.zeros((settings.num_outputs, _CHANNELS + channels))
        return cls(Conditioner.at_rest(channels, design_of(context)), PeakDetector.at_rest(channels), network, tallies)

    def design(self, context: GroupContext) -> Design:
        return design_of(context)

    def close(self, context: GroupContext, received: int, output: GroupOutput) -> None:
        """End a stretch of ``received`` samples."""
        if self.gap_start >= 0:
            output.gaps.append((round(self.gap_start * TICK * design_of(context).step), received))
        self.gap_start = -1
        old = self.detector
        self.detector = PeakDetector.at_rest(len(old.block))
        self.detector.history = old.history
        self.detector.noise = old.noise
        self.detector.votes = old.votes
        self.earlier_s += received / context.sampling_frequency

    def label_snippets(self, waveforms: Array, times: Array, context: GroupContext) -> Array:
        snippets = resample_snippets(waveforms, context.sampling_frequency, peaks.RATE, peaks.BEFORE, peaks.WINDOW)
        response = self._respond(unit_inputs(snippets), times, context.settings)
        heights = np.abs(snippets[:, peaks.BEFORE])
        level = float(np.median(np.abs(snippets[:, 0]))) / peaks.MAD_TO_SD or 1.0
        self._tally(response, heights.max(axis=1) / level, heights.argmax(axis=1))
        self.earlier_s += float(times[-1])
        return response.winners

    @property
    def decided_ticks(self) -> int:
        """No spike is still to come from so many of a stream's first ticks."""
        return self.detector.searched // TICK - 1

    def unit_numbers(self) -> Array:
        return np.array([unit.unit for unit in self.units(False)], np.int64)

    def units(self, ended: bool) -> list[UnitSummary]:
        return [
            UnitSummary(unit, int(row[_CHANNELS:].argmax()), row[_AMPLITUDE] / row[_COUNT], row[_SHARE] / row[_COUNT])
            for unit, row in enumerate(self.tallies)
            if row[_COUNT] > 0
        ]

    def networks(self, context: GroupContext) -> list[FrozenNetwork]:
        settings = context.settings
        inputs, size1, size2 = self.network.sizes
        constants = {
            "sampling_frequency": context.sampling_frequency,
            "rate": peaks.RATE,
            "before": peaks.BEFORE,
            "length": peaks.WINDOW,
            "band_hz": (settings.freq_min, settings.freq_max or FREQ_MAX_HZ),
            "filter_taps": design_of(context).taps,
            "high_pass": design_of(context).high_pass,
            "noise_levels": self.detector.levels,
            "detect_threshold": settings.detect_threshold,
        }
        network = FrozenNetwork(
            weights=self.network.weights,
            dynamics=dynamics_of(settings, late=True),
            sizes=(inputs, size1, size2),
            unit_ids=np.arange(size2),
            channels=np.arange(len(context.group.channels)),
            front_end={name: np.asarray(value) for name, value in constants.items()},
        )
        return [network]

    def label(self, signal: Signal, context: GroupContext, output: GroupOutput, last: bool) -> None:
        settings = context.settings
        step = design_of(context).step
        gaps, self.gap_start = gap_edges(signal.valid, self.detector.ticks, self.gap_start)
        output.gaps = [(round(start * TICK * step), round(stop * TICK * step)) for start, stop in gaps]
        neo = settings.detector == "neo"
        found = self.detector.detect(signal, settings.detect_threshold, settings.peak_sign, neo, last)
        if not sum(len(part.positions) for part in found):
            return
        positions, channels, amplitudes, waveforms = map(np.concatenate, zip(*found))
        inputs = unit_inputs(waveforms)
        response = self._respond(inputs, positions / peaks.RATE, settings)
        spikes = np.zeros(len(positions), FOUND)
        spikes["time"] = positions * step
        spikes["unit"] = response.winners
        spikes["amplitude"] = amplitudes
        spikes["cost"] = response.spikes.sum(axis=1)
        for row in self._tally(response, amplitudes, channels):
            output.events.append(Event("birth", round(spikes["time"][row]), int(spikes["unit"][row]), -1))
        output.spikes = spikes[response.winners >= 0]
        if context.tap:
            output.inputs = [(0, row) for row in inputs[response.winners >= 0]]

    def _respond(self, inputs: Array, times: Array, settings: Settings) -> Response:
        """The paper's schedule: many steps and a high rate at first, then few and low."""
        if not settings.learn:
            return self.network.infer(inputs, dynamics_of(settings, late=True))
        early = int(np.searchsorted(times + self.earlier_s, settings.switch_s))
        phases = ((inputs[:early], False, settings.learning_rate), (inputs[early:], True, settings.late_learning_rate))
        parts = [
            self.network.learn(rows, dynamics_of(settings, late), rate) for rows, late, rate in phases if len(rows)
        ]
        return Response(*map(np.concatenate, zip(*parts)))

    def _tally(self, response: Response, amplitudes: Array, channels: Array) -> list[int]:
        """Update the units' figures, and return the rows on which a unit won for the first time."""
        shares = response.codes2.max(axis=1) / np.maximum(response.codes2.sum(axis=1), 1e-9)
        firsts = []
        for row in np.flatnonzero(response.winners >= 0).tolist():
            tally = self.tallies[response.winners[row]]
            if tally[_COUNT] == 0:
                firsts.append(row)
            tally *= MEMORY
            tally[:_CHANNELS] += 1, amplitudes[row], shares[row]
            tally[_CHANNELS + channels[row]] += 1
        return firsts
