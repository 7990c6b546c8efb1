"""A ceiling: what the sorter's own matcher and network find with templates that are made from the true spikes.

This is the one place where ground truth reaches the engine. A score far under the ceiling is the learner's fault; a
low ceiling is a limit of the data. No block's templates are made from that block's own spikes.
"""

import numpy as np

from benchmarks.scenarios import Case
from spikeinterface_nss._kernels import add_scaled, dot, kernel
from spikeinterface_nss.frontend.conditioner import TICK, Conditioner, Signal
from spikeinterface_nss.frontend.layout import Group
from spikeinterface_nss.frontend.noise import fit_noise, valid_columns
from spikeinterface_nss.frontend.whitening import RATE
from spikeinterface_nss.matching.bank import ENTRY, Bank
from spikeinterface_nss.matching.pursuit import add_spike
from spikeinterface_nss.matching.scanner import KEPT, cut, match_alone
from spikeinterface_nss.matching.shapes import AMPLITUDE_PRECISION, BEFORE, LENGTH, PHASES, Neighbourhoods
from spikeinterface_nss.matching.table import Table, touching_of
from spikeinterface_nss.parameters import Settings
from spikeinterface_nss.presets.labeller import Labeller, design_of
from spikeinterface_nss.presets.parts import GroupContext, GroupOutput

BLOCK_TICKS, NOISE_TICKS, ROUNDS = 4500, 15_000, 3
#: A template is a mean over the blocks around its own, in time, or in displacement where the probe's motion is known.
#: Each neuron takes the width that predicts its blocks best.
WIDTHS_S, WIDTHS_UM = (10.0, 25.0, 60.0, 150.0, 1e6), (0.7, 1.5, 3.0, 6.0, 1e6)
RATE_S, COSTS, JUMP_UM = 20.0, (6.0, 14.0), 4.0


def ceiling_spikes(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Frames and units."""
    channels = case.traces.shape[1]
    locations = np.c_[case.positions, np.zeros(channels)]
    context, neighbourhoods = (
        GroupContext(Settings(), case.fs, Group(0, np.arange(channels), locations)),
        Neighbourhoods.of(locations),
    )
    design = design_of(context)
    signal = Conditioner.at_rest(channels, design).filter(np.asarray(case.traces), design)
    first = signal.cut(0, min(NOISE_TICKS, len(signal.valid)))
    noise = fit_noise(first.body, valid_columns(first), neighbourhoods.nearest, width=neighbourhoods.channels.shape[1])
    empty = Bank(
        noise, neighbourhoods, np.zeros(0, ENTRY), np.zeros((0, neighbourhoods.channels.shape[1], LENGTH), np.float32)
    )
    labeller, outcome = Labeller.at_rest(channels), GroupOutput()
    ticks = _block_edges(case, len(signal.valid))
    for start, stop, (entries, templates) in zip(ticks, ticks[1:], _true_units(case, signal, empty, ticks)):
        labeller.use(Bank(noise, neighbourhoods, entries, templates))
        labeller.label(signal.cut(start, stop), context, outcome)
    return np.rint(outcome.spikes["time"]).astype(np.int64), outcome.spikes["unit"]


def _block_edges(case: Case, ticks: int) -> np.ndarray:
    """In ticks. A block also ends where the probe jumps."""
    jumps = np.zeros(0)
    if case.motion is not None:
        jumps = ((case.motion[1:, 0] + case.motion[:-1, 0]) / 2)[np.abs(np.diff(case.motion[:, 2])) > JUMP_UM]
    return np.unique(np.r_[np.arange(0, ticks, BLOCK_TICKS), (jumps * RATE / TICK).clip(0, ticks), ticks].astype(int))


def _true_units(case: Case, signal: Signal, empty: Bank, ticks: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each block's entries and templates. The true spikes are aligned and peeled off each other, in rounds."""
    white, neighbourhoods, blocks = match_alone(signal, empty).residual, empty.neighbourhoods, len(ticks) - 1
    places = np.rint(((case.frames + 0.5) * RATE / case.fs - BEFORE + KEPT) * PHASES).astype(np.int64)
    inside = (places > 2 * KEPT * PHASES) & (places < (white.shape[1] - 2 * KEPT) * PHASES)
    places, (_, units) = places[inside], np.unique(case.units[inside], return_inverse=True)
    edges = np.searchsorted(places, (ticks * TICK + KEPT) * PHASES)
    counts = np.array([np.bincount(units[a:b], minlength=units.max() + 1) for a, b in zip(edges, edges[1:])])
    entries = np.zeros(counts.shape[1], ENTRY)
    entries["unit_id"], entries["snr"] = np.arange(len(entries)), 1
    for unit in range(len(entries)):
        columns = places[units == unit][:2000, None] // PHASES + np.arange(BEFORE - 2, BEFORE + 3)
        entries["neighbourhood"][unit] = neighbourhoods.of_channel[
            np.square(white[:, columns].mean(axis=1)).sum(axis=1).argmax()
        ]
    rows, seconds = neighbourhoods.channels[entries["neighbourhood"]], (ticks[1:] + ticks[:-1]) / 2 * TICK / RATE
    moves = case.motion is not None and np.ptp(case.motion[:, 2]) > 0
    along, widths = (np.interp(seconds, *case.motion.T[[0, 2]]), WIDTHS_UM) if moves else (seconds, WIDTHS_S)
    templates = np.zeros((blocks, *rows.shape, LENGTH), np.float32)
    for turn in range(ROUNDS):
        sums, sizes, left = np.zeros_like(templates), np.ones(len(places)), white.copy()
        for block, (a, b) in enumerate(zip(edges, edges[1:])):
            table = Table.of(templates[block], rows, entries, {}, touching_of(templates[block], rows))
            _refit(table, left, units[a:b], places[a:b], sizes[a:b], sums[block], 8 * (turn > 0))
        for unit in range(len(entries)):
            templates[:, unit] = _smoothed(sums[:, unit], counts[:, unit], along, widths)
    near = np.exp(-0.5 * ((seconds[:, None] - seconds) / RATE_S) ** 2)
    chances = (near @ counts + 1e-9) / (near @ np.diff(ticks))[:, None] / TICK
    banks = [(entries.copy(), block) for block in templates]
    for (own, _), chance in zip(banks, chances):
        own["cost"] = np.clip(-np.log(chance), *COSTS)
    return banks


def _smoothed(sums: np.ndarray, counts: np.ndarray, along: np.ndarray, widths: tuple[float, ...]) -> np.ndarray:
    flat, fits = sums.reshape(len(sums), -1), []
    for width in widths:
        squares = ((along[:, None] - along) / width) ** 2
        squares[:, counts == 0] = squares[np.diag_indices(len(along))] = 1e30
        weights = np.exp(-0.5 * (squares - squares.min(axis=1, keepdims=True))) + 1e-6 * (squares < 1e30)
        means = (weights @ flat) / np.maximum(weights @ counts, 1e-9)[:, None]
        fits.append((float((counts @ np.square(means)).sum() - 2 * (means * flat).sum()), means))
    return min(fits, key=lambda fit: fit[0])[1].reshape(sums.shape)


@kernel
def _refit(
    table: Table,
    left: np.ndarray,
    units: np.ndarray,
    places: np.ndarray,
    sizes: np.ndarray,
    sums: np.ndarray,
    reach: int,
) -> None:
    """Peel known spikes off ``left``, move each by up to ``reach`` places to fit, and add it to its unit's sum."""
    waveform = np.empty((1, table.channels.shape[1], LENGTH), np.float32)
    size = waveform.size
    for i in range(len(units)):
        add_spike(table, left, (0.0, units[i], places[i], sizes[i]), -1.0)
    for i in range(len(units)):
        unit, best, product = units[i], places[i], -np.inf
        add_spike(table, left, (0.0, unit, places[i], sizes[i]), 1.0)
        for place in range(places[i] - reach, places[i] + reach + 1, 2):
            cut(table, left, unit, place, 0.0, waveform, 0)
            fit = np.float64(dot(waveform, 0, table.shapes, unit * PHASES * size, size))
            if fit > product:
                best, product = place, fit
        places[i], sizes[i] = best, (product + AMPLITUDE_PRECISION) / (table.energies[unit, 0] + AMPLITUDE_PRECISION)
        add_spike(table, left, (0.0, unit, best, sizes[i]), -1.0)
    for i in range(len(units)):
        cut(table, left, units[i], places[i], sizes[i], waveform, 0)
        add_scaled(sums, units[i] * size, waveform, 0, size, 1.0)
