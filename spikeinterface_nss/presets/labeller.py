"""The adaptive preset's fast path: filtered signal and a bank in, named spikes out."""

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

FREQ_MAX = 5000.0
#: A common reference would eat into the spikes of a smaller group, where whitening removes shared noise anyway.
REFERENCE_CHANNELS = 48
DRAIN_TICKS = 2 * KEPT // TICK  # of gap, after which all before it has been decided


@lru_cache(maxsize=8)
def _design(sampling_frequency: float, freq_min: float, freq_max: float | None, channels: int) -> Design:
    taps = low_pass_taps(sampling_frequency, freq_max or FREQ_MAX)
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


def report(evidence: Evidence, context: GroupContext, outcome: GroupOutput) -> None:
    """Let the network name some matches, and add them to ``outcome``."""
    if not len(evidence.matches):
        return
    settings = context.settings
    named = classify_matches(
        evidence, dynamics_of(settings.neuron, settings.bit_width), settings.num_threads, context.tap
    )
    spikes = named.labels[list(FOUND.names or ())].astype(FOUND)
    spikes["time"] *= design_of(context).step
    outcome.spikes = np.concatenate([outcome.spikes, spikes]) if len(outcome.spikes) else spikes
    if context.tap:
        outcome.inputs += zip(named.networks.tolist(), named.inputs)


@dataclass
class Labeller:
    scanner: Scanner
    bank: Bank | None = None
    ticks: int = 0
    gap_start: int = -1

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

    def label(self, signal: Signal, context: GroupContext, outcome: GroupOutput) -> None:
        if (evidence := self.match(signal, context, outcome)) is not None:
            report(evidence, context, outcome)

    def match(
        self, signal: Signal, context: GroupContext, outcome: GroupOutput, keep_residual: bool = False
    ) -> Evidence | None:
        threads = context.settings.num_threads * context.at_hand
        evidence = self.scanner.match(signal, self.bank, keep_residual, threads) if self.bank else None
        self.move_on(evidence.ticks != LEFT_OUT if evidence else signal.valid, context, outcome)
        return evidence

    def move_on(self, valid: Array, context: GroupContext, outcome: GroupOutput) -> None:
        """Count some ticks, and report the gaps that end in them."""
        gaps, self.gap_start = gap_edges(valid, self.ticks, self.gap_start)
        step, self.ticks = design_of(context).step if gaps else 0, self.ticks + len(valid)
        outcome.gaps += [(round(start * TICK * step), round(stop * TICK * step)) for start, stop in gaps]

    def close(self, context: GroupContext, received: int, outcome: GroupOutput) -> None:
        """Report the gap in which the stream ended."""
        if self.gap_start >= 0:
            outcome.gaps.append((round(self.gap_start * TICK * design_of(context).step), received))
