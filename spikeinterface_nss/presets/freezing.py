"""The adaptive preset's networks, with the constants that a host needs to feed them."""

from typing import Any

import numpy as np

from ..frontend.conditioner import TICK
from ..frontend.whitening import RATE
from ..matching.bank import Bank
from ..matching.networks import CONSTANT
from ..matching.shapes import BEFORE, LENGTH, PHASES, REACH, TAPS
from ..network.classifier import dynamics_of
from ..network.frozen import FrozenNetwork
from .labeller import FREQ_MAX_HZ, design_of
from .parts import GroupContext

#: A snippet's samples, with a lead for the whitener.
SNIPPET = TICK + LENGTH
#: The lags, in phases, by which a snippet may lie off its template.
SHIFTS = np.arange(-2 * PHASES, 2 * PHASES + 1, 2)


def filter_constants(context: GroupContext) -> dict[str, Any]:
    settings = context.settings
    design = design_of(context)
    return {
        "sampling_frequency": context.sampling_frequency,
        "rate": RATE,
        "band_hz": (settings.freq_min, settings.freq_max or FREQ_MAX_HZ),
        "filter_taps": design.taps,
        "high_pass": design.high_pass,
        "mains": design.mains,
    }


def frozen_networks(bank: Bank, context: GroupContext) -> list[FrozenNetwork]:
    if not len(bank.entries):
        return []
    settings = context.settings
    built = bank.networks
    networks = []
    shifts = np.zeros((len(SHIFTS), SNIPPET + 2 * TICK, LENGTH), np.float32)
    for index, place in enumerate(SHIFTS):
        rows = TICK + place // PHASES + np.arange(LENGTH) + np.arange(1 - REACH, REACH + 1)[:, None]
        shifts[index, rows, np.arange(LENGTH)] = TAPS[place % PHASES, :, None]
    for network, neighbourhood in enumerate(built.neighbourhoods):
        rivals = built.rivals[network, : built.classifiers.sizes[network]]
        channels = bank.neighbourhoods.channels[neighbourhood]
        templates = [
            bank.neighbourhoods.moved(bank.templates[row], bank.entries["neighbourhood"][row], neighbourhood)
            for row in rivals
        ]
        constants = filter_constants(context) | {
            "before": TICK + BEFORE,
            "length": SNIPPET,
            "noise_levels": bank.noise.levels[channels],
            "filters": bank.noise.whitener.on(channels),
            "shifts": shifts[:, :SNIPPET],
            "templates": np.reshape(templates, (len(rivals), -1)),
            "constant": CONSTANT,
        }
        networks.append(
            FrozenNetwork(
                weights=built.classifiers.weights(network),
                dynamics=dynamics_of(settings.neuron, settings.bit_width),
                sizes=(len(channels) * LENGTH + 1, 2 * len(rivals), len(rivals)),
                unit_ids=bank.entries["unit_id"][rivals],
                channels=channels,
                front_end={name: np.asarray(value) for name, value in constants.items()},
            )
        )
    return networks
