"""Lets the networks name what the matcher has found."""

from typing import NamedTuple

import numpy as np

from .._simd import Array
from .._threads import share
from ..network.classifier import classify
from ..network.lca import Dynamics
from .bank import Bank
from .scanner import Evidence
from .shapes import STIFFNESS
from .table import LOWEST_AMPLITUDE
from .wiring import CONSTANT

#: A match is dropped if it leaves more energy than this, plus this share of its own: it is something else.
VETO_ENERGY, VETO_SHARE = 80.0, 0.5
BATCH = 256  # spikes that one thread names at a time


class Named(NamedTuple):
    matches: Array  # those that were named as a unit
    entries: Array  # each one's winner
    fired: Array  # the network's own spikes
    networks: Array
    inputs: Array


def _gains(matches: Array) -> Array:
    """The networks know one amplitude prior. This makes each spike as likely under that as it is under its own."""
    if not (loose := (matches["mean"] != 1) | (matches["stiffness"] != STIFFNESS)).any():
        return np.ones(len(matches))
    deviations = (matches["amplitude"] - matches["mean"]) * np.sqrt(matches["stiffness"] / STIFFNESS)
    return np.where(loose, np.maximum(1 + deviations, LOWEST_AMPLITUDE) / matches["amplitude"], 1).astype(np.float64)


def name(evidence: Evidence, dynamics: Dynamics, threads: int = 1, tap: bool = False) -> Named:
    """With ``tap``, the networks' inputs are kept."""
    bank, matches, wiring = evidence.bank, evidence.matches, evidence.bank.wiring
    networks = wiring.network_of[matches["unit"]]
    waveforms = evidence.waveforms.reshape(len(matches), bank.templates[0].size)
    gains = _gains(matches)
    winners, fired = np.empty(len(matches), np.int64), np.empty(len(matches), np.int64)
    inputs = np.empty((len(matches) * tap, wiring.classifiers.atoms.shape[2]), np.float32)

    def show(start: int) -> None:
        rows = slice(start, start + BATCH)
        classify(
            wiring.classifiers,
            dynamics,
            waveforms[rows],
            networks[rows],
            gains[rows],
            CONSTANT,
            winners[rows],
            fired[rows],
            inputs[rows],
        )

    share(show, range(0, len(matches), BATCH), threads)
    entries = bank.entries[wiring.rivals[networks, winners]]
    own = matches["amplitude"] ** 2 * bank.energies[matches["unit"]]
    kept = (winners >= 0) & (entries["unit_id"] >= 0) & (matches["misfit"] < VETO_ENERGY + VETO_SHARE * own)
    return Named(matches[kept], entries[kept], fired[kept], networks[kept], inputs[kept] if tap else inputs)


def name_aligned(bank: Bank, waveforms: Array, dynamics: Dynamics) -> Array:
    """The unit id of each of ``waveforms`` (spikes, width, LENGTH), by the first site's network."""
    flat, first = waveforms.reshape(len(waveforms), -1), np.zeros(len(waveforms), np.int64)
    winners, gains = np.empty(len(flat), np.int64), np.ones(len(flat))
    classify(bank.wiring.classifiers, dynamics, flat, first, gains, CONSTANT, winners, winners.copy(), flat[:0])
    return np.where(winners < 0, -1, bank.entries["unit_id"][bank.wiring.rivals[0, winners]])
