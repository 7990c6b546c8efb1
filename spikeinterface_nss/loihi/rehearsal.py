"""Estimates a streaming network's activity from the model alone, on noise with its own units' spikes in it."""

import numpy as np

from ..frontend.whitening import RATE
from ..matching.bank import Bank
from ..network.streaming.dynamics import Machine
from ..presets.chip.labeller import ChipBank
from .wiring import operations

STEPS = 24_000  # two seconds. Most operations come from the noise, so the count settles quickly


def rehearse(bank: Bank, wired: ChipBank, bit_width: int) -> tuple[float, float]:
    """Spikes of the units, and synaptic operations, for each second.

    The signal is made already whitened, for the same network behind a whitening layer that only quantises.
    """
    rng = np.random.default_rng(0)
    chances = np.exp(-bank.entries["cost"].astype(np.float64))
    good = (wired.scales > 0).astype(np.float32)
    length = bank.templates.shape[2]
    signal = np.float32(bank.noise.power**0.5) * rng.standard_normal((len(good), STEPS), np.float32)
    for template, neighbourhood, chance in zip(bank.templates, bank.entries["neighbourhood"], chances):
        for start in rng.integers(STEPS - length, size=round(chance * STEPS)):
            signal[bank.neighbourhoods.channels[neighbourhood], start : start + length] += template
    stand_in = ChipBank.of(bank, bit_width, wired.circuit.gating.rate_bits > 0, whitens=False)._replace(scales=good)
    machine = Machine(stand_in.circuit)
    inputs = stand_in.encode(signal)
    machine.run(inputs)
    rate = float(RATE * chances[wired.unit_ids >= 0].sum())
    return rate, operations(wired.circuit, inputs.T, machine.counts) * RATE / STEPS
