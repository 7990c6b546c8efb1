"""Notices that large spikes have stopped fitting the bank, and finds the shift at which they fit again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels import Array, kernel
from ...frontend.conditioner import Signal
from ...matching.bank import Bank
from ..transform import WhiteningTransform
from .large_spikes import WINDOW_TICKS, LargeSpikes, misfits_of, sample_large_spikes
from .shifting import ShiftModel, shift_waveforms

# When to search.
#: Windows are judged together until they have this many spikes.
MIN_SPIKES = 8
#: A jump must show in this many units, since a few neurons can change by themselves.
MIN_UNITS = 5
#: A window's mean misfit must rise by this much.
MIN_RISE = 0.15
#: It must also rise by this many standard errors.
MIN_RISE_ERRORS = 2.5
#: The share of the usual misfit that is kept from one window to the next.
MISFIT_MEMORY = 0.85
#: The same while the misfit of a frozen bank rises, so that a slow drift adds up to a jump.
FROZEN_MISFIT_MEMORY = 0.98
#: The usual misfit of a saved bank. It sets off a search at once, because the probe may have moved.
UNKNOWN_MISFIT = 0.0

# The search.
#: It uses the spikes of this many windows.
SEARCH_WINDOWS = 3
#: It reaches this far in each direction.
MAX_JUMP_UM = 100.0
#: It goes in steps of this.
SEARCH_STEP_UM = 4.0
#: The tracker follows a smaller jump by itself.
MIN_JUMP_UM = 6.0
#: A shift must improve the fit by this many standard errors.
MIN_GAIN_ERRORS = 4.0
#: It must also undo this share of the rise in misfit.
MIN_RECOVERED_SHARE = 0.3
#: The misfit, summed over the spikes, that a shift must save to be taken as other than rigid.
BENDING_COST = 4.0


class Jump(NamedTuple):
    tick: int
    ends_um: Array  # (2,): at the lowest contact, and at the highest

    def at(self, depths_um: Array, model: ShiftModel) -> Array:
        return np.interp(depths_um, (model.depths_um.min(), model.depths_um.max()), self.ends_um)


def find_jump(
    signal: Signal, bank: Bank, transform: WhiteningTransform, usual_misfit: float, is_frozen: bool = False
) -> tuple[Jump | None, float]:
    """The first jump in ``signal``, if any; and the usual misfit, brought up to date. That is inf until it is known."""
    if np.count_nonzero(bank.entries["unit_id"] >= 0) < MIN_UNITS:
        return None, np.inf
    spikes = sample_large_spikes(signal, bank)
    misfits = misfits_of(spikes, bank)
    windows = spikes.ticks // WINDOW_TICKS
    first = 0  # of the windows that are judged together
    for window in np.unique(windows).tolist():
        recent = misfits[(windows >= first) & (windows <= window)]
        if len(recent) < MIN_SPIKES:
            continue
        rise = recent.mean() - usual_misfit
        if rise > max(MIN_RISE, MIN_RISE_ERRORS * recent.std() / len(recent) ** 0.5):
            is_unknown = usual_misfit == UNKNOWN_MISFIT
            rows = np.flatnonzero((windows >= first - 1) & (windows < window + SEARCH_WINDOWS))
            rise_lasts = misfits[rows][windows[rows] >= first].mean() - usual_misfit > MIN_RISE
            if rise_lasts:
                jump = _search(spikes.part(rows), misfits[rows], bank, transform.shift_model, 0 if is_unknown else rise)
                if jump is not None:
                    return jump, np.inf if is_unknown else usual_misfit
            usual_misfit = recent.mean() if is_unknown else usual_misfit + rise / 2

        if usual_misfit == np.inf:
            usual_misfit = float(recent.mean())
        else:
            memory = FROZEN_MISFIT_MEMORY if is_frozen and rise > 0 else MISFIT_MEMORY
            usual_misfit = float(recent.mean() + memory * (usual_misfit - recent.mean()))
        first = window + 1
    return None, usual_misfit


def shifted_bank(bank: Bank, model: ShiftModel, shifts_um: Array) -> Bank:
    """With each entry shifted by its own distance."""
    locations = bank.neighbourhoods.locations
    peaks = locations[bank.entries["peak_channel"]]
    peaks[:, model.axis] += shifts_um
    entries = bank.entries.copy()
    entries["peak_channel"] = _nearest_channels(locations, peaks)
    entries["neighbourhood"] = bank.neighbourhoods.of_channel[entries["peak_channel"]]

    sources = np.ascontiguousarray(bank.entries["neighbourhood"])
    targets = np.ascontiguousarray(entries["neighbourhood"])
    tails = {row: tail for row, tail in bank.tails.items() if sources[row] == targets[row]}
    templates = shift_waveforms(model, bank.templates, sources, targets, shifts_um)
    return replace(bank, entries=entries, templates=templates, tails=tails)


def bank_after(bank: Bank, model: ShiftModel, jump: Jump) -> Bank:
    return shifted_bank(bank, model, jump.at(model.depths_um[bank.entries["peak_channel"]], model))


def _search(spikes: LargeSpikes, misfits: Array, bank: Bank, model: ShiftModel, rise: float) -> Jump | None:
    # Find the rigid shift, and the spike from which on it helps most.
    shifts_um = np.arange(-MAX_JUMP_UM, MAX_JUMP_UM + 1, SEARCH_STEP_UM)
    banks = (shifted_bank(bank, model, np.full(len(bank.entries), shift_um)) for shift_um in shifts_um)
    gains = misfits - np.array([misfits_of(spikes, shifted) for shifted in banks])
    gains_since = np.cumsum(gains[:, ::-1], axis=1)[:, ::-1]
    rigid, first = np.unravel_index(gains_since.argmax(), gains_since.shape)

    peak_channels = spikes.channels[first:, 0]
    heights = (model.depths_um[peak_channels] - model.depths_um.min()) / np.ptp(model.depths_um)
    ends_um, gain = _fit_bending(gains[:, first:], heights, shifts_um[rigid])

    num_helped = len(np.unique(peak_channels[gain > MIN_RISE]))
    if len(gain) < MIN_SPIKES or num_helped < MIN_UNITS or np.abs(ends_um).max() < MIN_JUMP_UM:
        return None
    if gain.mean() < max(MIN_GAIN_ERRORS * gain.std() / len(gain) ** 0.5, MIN_RECOVERED_SHARE * rise):
        return None
    if first:
        return Jump(int(spikes.ticks[first]) - 2, ends_um)
    return Jump(0 if spikes.ticks[0] < WINDOW_TICKS else int(spikes.ticks[0]), ends_um)


def _fit_bending(gains: Array, heights: Array, rigid_um: float) -> tuple[Array, Array]:
    """The shifts at the probe's two ends, and what they gain for each spike.

    ``gains`` is (steps of the search, spikes). ``heights`` are the spikes' places along the probe, from 0 to 1.
    """
    reach_um = abs(rigid_um) / 2 + 2 * SEARCH_STEP_UM  # tissue moves less at one end, and seldom the other way
    tried_um = rigid_um + np.linspace(-reach_um, reach_um, 25)
    lows, highs = (grid.ravel() for grid in np.meshgrid(tried_um, tried_um))
    steps = (lows[:, None] + (highs - lows)[:, None] * heights + MAX_JUMP_UM) / SEARCH_STEP_UM
    steps = np.clip(steps, 1, len(gains) - 2)

    # Each spike's gain, from a parabola through the nearest three steps.
    nearest = np.rint(steps).astype(int)
    fraction = steps - nearest
    before, at, after = (gains[nearest + offset, np.arange(len(heights))] for offset in (-1, 0, 1))
    fitted = at + fraction * (after - before) / 2 + fraction**2 * (after + before - 2 * at) / 2

    best = int((fitted.sum(axis=1) - BENDING_COST * (np.abs(highs - lows) / reach_um) ** 0.5).argmax())
    return np.array([lows[best], highs[best]]), fitted[best]


@kernel
def _nearest_channels(locations: Array, points: Array) -> Array:
    nearest = np.zeros(len(points), np.int64)
    for i in range(len(points)):
        least = np.inf
        for channel in range(len(locations)):
            x = locations[channel, 0] - points[i, 0]
            y = locations[channel, 1] - points[i, 1]
            z = locations[channel, 2] - points[i, 2]
            squares = x**2 + y**2 + z**2
            if squares < least:
                nearest[i] = channel
                least = squares
    return nearest
