"""The adaptive preset's fast path: filtered signal and a bank in, labelled spikes out."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._kernels import Array, zeros
from ..frontend.conditioner import TICK, Design, Signal
from ..frontend.filters import high_pass_section, low_pass_taps
from ..frontend.whitening import RATE
from ..matching.bank import Bank
from ..matching.classification import classify_matches
from ..matching.scanner import KEPT, LEFT_OUT, Evidence, Scanner
from ..network.classifier import dynamics_of
from ..parameters import Settings
from .parts import FOUND, GroupContext, GroupOutput, gap_edges

#: Spikes have little power above this, and the working rate carries no more.
FREQ_MAX_HZ = 5000.0
#: A common reference would eat into the spikes of a smaller group, where whitening removes shared noise anyway.
REFERENCE_CHANNELS = 48
#: After a gap of this length, all before it has been decided.
DRAIN_TICKS = 2 * KEPT // TICK


@lru_cache(maxsize=8)
def _design(sampling_frequency: float, freq_min: float, freq_max: float | None, channels: int) -> Design:
    taps = low_pass_taps(sampling_frequency, freq_max or FREQ_MAX_HZ)
    design = Design(taps, sampling_frequency / RATE, high_pass_section(RATE, freq_min), channels >= REFERENCE_CHANNELS)
    design = design._replace(mains=True)
    if channels != 4:
        return design
    design = design._replace(tetrode_taps=zeros(len(taps), 4 * taps.shape[1]))
    design.tetrode_taps[:] = np.repeat(taps, 4, axis=1)
    return design


def design_of(context: GroupContext) -> Design:
    settings = context.settings
    return _design(context.sampling_frequency, settings.freq_min, settings.freq_max, len(context.group.channels))


def plain_design(settings: Settings, sampling_frequency: float, channels: int) -> Design:
    """The filters alone, for comparing channels: a reference or a canceller would change what they share."""
    design = _design(sampling_frequency, settings.freq_min, settings.freq_max, channels)
    return design._replace(reference=False, mains=False)


def report_spikes(evidence: Evidence, context: GroupContext, output: GroupOutput) -> None:
    """Let the network classify some matches, and add them to ``output``."""
    if not len(evidence.matches):
        return
    settings = context.settings
    dynamics = dynamics_of(settings.neuron, settings.bit_width)
    classified = classify_matches(evidence, dynamics, settings.num_threads, context.tap)
    spikes = classified.labels[list(FOUND.names or ())].astype(FOUND)
    spikes["time"] *= design_of(context).step
    output.spikes = np.concatenate([output.spikes, spikes]) if len(output.spikes) else spikes
    if context.tap:
        output.inputs += zip(classified.networks.tolist(), classified.inputs)


@dataclass
class Labeller:
    scanner: Scanner
    bank: Bank | None = None  # the one in effect
    ticks: int = 0  # since the last flush
    gap_start: int = -1  # the tick at which the present gap began, or -1

    @classmethod
    def at_rest(cls, channels: int, bank: Bank | None = None, ticks: int = 0) -> "Labeller":
        labeller = cls(Scanner.at_rest(channels), ticks=ticks)
        labeller.use(bank)
        return labeller

    def use(self, bank: Bank | None) -> None:
        if self.bank is None:
            self.scanner = Scanner.at_rest(len(self.scanner.residual), self.ticks)
        if bank is not None:
            self.scanner.use(bank, self.bank)
        self.bank = bank

    def label(self, signal: Signal, context: GroupContext, output: GroupOutput) -> None:
        evidence = self.match(signal, context, output)
        if evidence is not None:
            report_spikes(evidence, context, output)

    def match(
        self, signal: Signal, context: GroupContext, output: GroupOutput, keep_residual: bool = False
    ) -> Evidence | None:
        threads = context.settings.num_threads if context.at_hand else 0
        evidence = self.scanner.match(signal, self.bank, keep_residual, threads) if self.bank else None
        self.move_on(evidence.ticks != LEFT_OUT if evidence else signal.valid, context, output)
        return evidence

    def move_on(self, valid: Array, context: GroupContext, output: GroupOutput) -> None:
        """Count some ticks, and report the gaps that end in them."""
        gaps, self.gap_start = gap_edges(valid, self.ticks, self.gap_start)
        self.ticks += len(valid)
        if gaps:
            step = design_of(context).step
            output.gaps += [(round(start * TICK * step), round(stop * TICK * step)) for start, stop in gaps]

    def close(self, context: GroupContext, received: int, output: GroupOutput) -> None:
        """Report the gap in which the stream ended."""
        if self.gap_start >= 0:
            output.gaps.append((round(self.gap_start * TICK * design_of(context).step), received))
