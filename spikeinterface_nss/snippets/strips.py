"""Snippets are laid in a strip, with gaps between, so that the matcher can scan them as it does a recording."""

import numpy as np

from .._kernels import Array
from ..frontend.conditioner import TICK, Signal
from ..frontend.noise import Noise
from ..frontend.whitening import RATE, whiten
from ..matching.bank import Bank
from ..matching.classification import classify_aligned, classify_matches
from ..matching.scanner import KEPT, match_alone
from ..matching.shapes import BEFORE, PHASES
from ..network.classifier import dynamics_of
from ..parameters import Settings

#: Columns for each snippet: a tick of lead for the whitener, LENGTH of signal, and a gap.
SLOT = 96
#: The column of a snippet's peak.
PEAK = TICK + BEFORE
#: A match that lies more samples than this from the peak is another spike in the same snippet.
MAX_OFF_PEAK_SAMPLES = 6
#: ``amplitude`` and ``cost`` are as in a LABEL.
SNIPPET_LABEL = np.dtype([("unit", "i8"), ("amplitude", "f4"), ("cost", "i4")])


def no_labels(count: int) -> Array:
    return np.full(count, np.array((-1, 0, 0), SNIPPET_LABEL))


def time_of(times: Array, columns: Array) -> Array:
    return times[np.minimum(columns.astype(np.int64) // SLOT, len(times) - 1)] + (columns % SLOT - PEAK) / RATE


def strip_of(snippets: Array) -> Signal:
    count, length, channels = snippets.shape
    signal = Signal.blank(channels, (count * SLOT + 2 * KEPT) // TICK)
    signal.body[:, : count * SLOT].reshape(channels, count, SLOT)[..., :length] = snippets.transpose(2, 0, 1)
    signal.valid[: count * SLOT // TICK].reshape(count, -1)[:, 1 : length // TICK] = True
    return signal


def whitened(snippets: Array, noise: Noise) -> Array:
    """(snippets, channels, LENGTH), aligned as they were given."""
    filters = noise.whitener.on(np.arange(snippets.shape[2]))
    return np.stack([whiten(filters, snippet.T)[:, TICK:] for snippet in snippets])


def label(snippets: Array, bank: Bank | None, settings: Settings, is_old_model: bool) -> Array:
    """The SNIPPET_LABEL of each. An old model may have weak units, which only the network can classify."""
    labels = no_labels(len(snippets))
    if bank is None or not len(bank.entries):
        return labels
    dynamics = dynamics_of(settings.neuron, settings.bit_width)
    if is_old_model and ((bank.entries["isolation"] == 0) & (bank.entries["unit_id"] >= 0)).any():
        labels["unit"] = classify_aligned(bank, whitened(snippets, bank.noise), dynamics)
    classified = classify_matches(match_alone(strip_of(snippets), bank, keep_residual=False), dynamics)
    slots, columns = np.divmod(classified.matches["place"] // PHASES + BEFORE, SLOT)
    near = np.flatnonzero(np.abs(columns - PEAK) <= MAX_OFF_PEAK_SAMPLES)
    sizes = bank.entries["snr"][classified.labels["entry"][near]]
    near = near[np.argsort(sizes, kind="stable")]  # of two in one snippet, the larger is its own
    labels[slots[near]] = classified.labels[["unit", "amplitude", "cost"]][near]
    return labels
