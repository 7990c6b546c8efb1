"""``backend="chip"``: the streaming network's integer model labels, with weights made from the bank in effect."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...frontend.conditioner import TICK, Signal
from ...frontend.whitening import LONE_ARTEFACT
from ...matching import shapes
from ...matching.bank import Bank
from ...matching.shapes import AMPLITUDE_PRECISION
from ...matching.table import LOWEST_AMPLITUDE
from ...network.streaming.circuit import AMPLITUDE_ONE, PHASES, Circuit, check
from ...network.streaming.dynamics import Machine, MachineState
from ...network.streaming.weights import AFTER, INPUT_ONE, Units, build
from ..labeller import Labeller, design_of
from ..parts import FOUND, GroupContext, GroupOutput
from .guard import guard_at_rest, leave_out
from .thinning import thinned

#: New weights start from rest, on this many past samples: more than any spike takes to pass through the network.
REPLAY = 16 * TICK
#: The input's range holds this many of the largest spikes.
HEADROOM = 3.0
#: It holds this many noise levels more.
NOISE_ROOM = 20.0
SHRUNK = 0.5  # of a unit's shrinkage in bursts
GAP_MARGIN = 3  # samples. A trough that is this near to a stretch left out is not reported
_OFFSETS = (np.arange(PHASES) - PHASES // 2) / PHASES  # samples by which each phase's template is late


class ChipBank(NamedTuple):
    """A bank as a network, and what a host needs to feed it and to read its labels."""

    circuit: Circuit
    scales: Array  # (channels,): 1 / noise level, or 0 for a bad channel
    unit_ids: Array  # (units,): -1 is background
    amplitudes: Array  # (units, 2): offset and slope, from a label's height to noise levels

    @classmethod
    def of(cls, bank: Bank, bit_width: int, learn: bool = False, whitens: bool = True) -> "ChipBank":
        """Unless it ``whitens``, its first neurons only quantise a signal that is white already."""
        whitener, whitened = thinned(bank)
        entries = bank.entries
        places = np.rint(-shapes.PHASES * _OFFSETS).astype(int)
        count, width, length = bank.templates.shape
        moved = shapes.advanced(whitened.reshape(-1, length), places)
        templates = moved.reshape(PHASES, count, width, length)
        channels = bank.neighbourhoods.channels[entries["neighbourhood"]]
        # The network does not know when a unit last fired, so its prior always allows for part of a burst's shrinkage.
        shrunk = SHRUNK * entries["shrinkage"]
        amplitude_precision = np.where(
            entries["amplitude_precision"], entries["amplitude_precision"], AMPLITUDE_PRECISION
        )
        prior = (
            shapes.BEFORE,
            AMPLITUDE_PRECISION,
            1 / (1 / amplitude_precision + shrunk**2),
            LOWEST_AMPLITUDE * (1 - shrunk) ** 2,
        )
        units = Units(templates.swapaxes(0, 1), channels, entries["cost"], entries["unit_id"] >= 0, *prior)
        scales = whitener.scales[whitener.neighbours][..., None]
        weights = whitener.weights / np.where(scales > 0, scales, np.inf)
        if not whitens:
            weights = np.zeros_like(weights)
            weights[..., 0] = (whitener.neighbours == np.arange(len(weights))[:, None]) & whitener.weights.any(axis=2)
        largest = min(HEADROOM * entries["snr"].max(initial=0) + NOISE_ROOM, LONE_ARTEFACT)
        circuit = build(whitener.neighbours, weights, largest, units, bit_width, learn)
        check(circuit)
        # The prior's pull on the amplitude is taken out again.
        pull = AMPLITUDE_PRECISION / (shapes.energy(whitened[..., : shapes.BEFORE + AFTER + 1]) + 1e-6)
        amplitudes = entries["snr"][:, None] * np.column_stack([-pull, (1 + pull) / AMPLITUDE_ONE])
        return cls(circuit, whitener.scales, entries["unit_id"].copy(), amplitudes)

    def encode(self, filtered: Array) -> Array:
        """The network's integer samples, for ``filtered`` (channels, samples)."""
        limit = self.circuit.input_limit
        return np.rint(filtered * (INPUT_ONE * self.scales[:, None])).clip(-limit, limit).astype(np.int32)

    def decode(self, labels: Array) -> Array:
        """FOUND for each LABEL, in order of time, which counts in steps."""
        found = np.zeros(len(labels), FOUND)
        units, phases = np.divmod(labels["neuron"], PHASES)
        found["time"] = labels["step"] - self.circuit.latency + _OFFSETS[phases]
        found["unit"] = self.unit_ids[units]
        found["amplitude"] = self.amplitudes[units, 0] + self.amplitudes[units, 1] * labels["amplitude"]
        return found[np.argsort(found["time"], kind="stable")]


def chip_bank_of(bank: Bank, bit_width: int) -> ChipBank:
    """Kept with the bank, as its table is, so that the learner's thread can make it before a live stream needs it."""
    made = bank.derived.chips
    if bit_width not in made:
        made[bit_width] = ChipBank.of(bank, bit_width)
    return made[bit_width]


@dataclass
class ChipLabeller:
    """Stands in for a Labeller, whose bank it follows and whose place in the stream it keeps."""

    recent: Array | None = None  # (channels, REPLAY): the last filtered samples
    left_out: Array = field(default_factory=lambda: np.ones(REPLAY // TICK, np.bool_))  # their ticks
    guard: Array = field(default_factory=guard_at_rest)
    bank: Bank | None = None  # the one that ``state`` belongs to
    state: MachineState | None = None
    _loaded: tuple[ChipBank, Machine] | None = None

    def label(self, signal: Signal, labeller: Labeller, context: GroupContext, output: GroupOutput) -> None:
        step = design_of(context).step
        bank = labeller.bank
        first = labeller.ticks * TICK
        left_out = np.logical_not(signal.valid)
        if bank is not None:
            left_out = leave_out(signal, bank.noise.whitener.scales, self.guard)
        labeller.move_on(~left_out, context, output)
        filtered = np.where(np.repeat(left_out, TICK), np.float32(0), signal.body) if left_out.any() else signal.body
        recent = np.zeros((len(filtered), REPLAY), np.float32) if self.recent is None else self.recent
        left_out = np.concatenate([self.left_out, left_out])
        self.recent = np.hstack([recent, filtered[:, -REPLAY:]])[:, -REPLAY:]
        self.left_out = left_out[-REPLAY // TICK :]
        if bank is None or not len(bank.entries):
            return
        wired, machine = self._load(bank, recent, context.settings.bit_width)
        start = int(machine.state.steps[0])
        labels = machine.run(wired.encode(filtered))
        if not len(labels):
            return
        labels["step"] += first - start
        spikes = wired.decode(labels)
        troughs = np.rint(spikes["time"]).astype(np.int64) - first + REPLAY
        spikes = spikes[~(left_out[(troughs - GAP_MARGIN) // TICK] | left_out[(troughs + GAP_MARGIN) // TICK])]
        spikes["time"] *= step
        output.spikes = np.concatenate([output.spikes, spikes])

    def _load(self, bank: Bank, recent: Array, bit_width: int) -> tuple[ChipBank, Machine]:
        """A saved state is kept if it fits. Otherwise the network catches up on ``recent``, whose labels are old."""
        if self._loaded is None or bank is not self.bank:
            wired = chip_bank_of(bank, bit_width)
            machine = Machine(wired.circuit)
            if bank is self.bank and self.state and _layout(self.state) == _layout(machine.state):
                machine.state = self.state
            else:
                machine.run(wired.encode(recent))
            self.bank = bank
            self.state = machine.state
            self._loaded = (wired, machine)
        return self._loaded


def _layout(state: MachineState) -> list[tuple[tuple[int, ...], np.dtype]]:
    return [(array.shape, array.dtype) for array in state]
