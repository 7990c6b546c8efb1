"""Finds a step in the signal's gain, as where two files were joined or an amplifier's range was changed.

The noise changes its level at such a step. But so it does when the animal moves, and then the spikes keep their size.
So the units decide: it is the gain if they fit the signal once that is scaled back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...frontend.conditioner import TICK, Signal
from ...frontend.noise import Noise
from ...frontend.peaks import MAD_TO_SD
from ...matching.bank import Bank
from ...matching.scanner import match_alone
from .extraction import unbiased_sizes

#: The level is measured over stretches of this many ticks, which is 20 ms.
STRETCH_TICKS = 30
#: It is measured on this many channels, at most.
MAX_CHANNELS = 8
#: A step changes the level by more than this factor. A unit follows a smaller one as it does drift.
MIN_FACTOR = 1.25
#: The stretches after a step that it takes to see it.
MIN_STRETCHES = 10
#: A match fits its unit if its size is within this share of the template's.
SIZE_TOLERANCE = 0.15
#: Only units over this energy count, because noise makes matches of smaller ones.
MIN_ENERGY = 70.0
#: Scaled back, the signal must give this many matches that fit.
MIN_FITS = 6
#: It must also give this many times as many as it does unscaled.
MIN_ADVANTAGE = 2.5


class GainStep(NamedTuple):
    tick: int
    factor: float


def find_gain_step(signal: Signal, noise: Noise, make_bank: Callable[[], Bank]) -> GainStep | None:
    """The step after which the rest of a block has another gain than the ``noise`` and its units expect."""
    step = _level_step(signal, noise)
    if step is None:
        return None
    bank = make_bank()
    if not len(bank.entries):
        return None
    after = signal.cut(step.tick, len(signal.valid))
    scaled = Signal(after.samples * np.float32(1 / step.factor), after.valid)
    needed_fits = max(MIN_FITS, MIN_ADVANTAGE * _count_fits(after, bank))
    return step if _count_fits(scaled, bank) >= needed_fits else None


def _level_step(signal: Signal, noise: Noise) -> GainStep | None:
    good = np.flatnonzero(noise.whitener.scales)
    channels = good[:: max(len(good) // MAX_CHANNELS, 1)]
    count = len(signal.valid) // STRETCH_TICKS
    whole = np.flatnonzero(signal.valid[: count * STRETCH_TICKS].reshape(count, STRETCH_TICKS).all(axis=1))
    if len(whole) < MIN_STRETCHES or not len(channels):
        return None

    def log_levels(stretches: Array, together: bool) -> Array:
        columns = stretches[:, None] * STRETCH_TICKS * TICK + np.arange(0, STRETCH_TICKS * TICK, 2)
        sizes = np.abs(signal.body[channels[:, None, None], columns]) / noise.levels[channels, None, None]
        return np.log(np.median(sizes, axis=None if together else (0, 2)) / MAD_TO_SD + 1e-9)

    last = float(log_levels(whole[-MIN_STRETCHES:], together=True))
    if abs(last) < np.log(MIN_FACTOR):
        return None
    logs = log_levels(whole, together=False)
    preference = np.abs(logs) - np.abs(logs - last)  # for the new level
    first = int(np.cumsum(preference[::-1])[::-1][: 1 - MIN_STRETCHES].argmax())
    factor = float(np.exp(log_levels(whole[first:][: 10 * MIN_STRETCHES], together=True)))
    return GainStep(int(whole[first]) * STRETCH_TICKS if first else 0, factor)


def _count_fits(signal: Signal, bank: Bank) -> int:
    matches = match_alone(signal, bank, keep_residual=False).matches
    energies = bank.energies[matches["unit"]]
    has_size = np.abs(unbiased_sizes(matches, energies) - 1) < SIZE_TOLERANCE
    is_clean = matches["misfit"] < energies / 2
    return int(np.count_nonzero((energies > MIN_ENERGY) & is_clean & has_size))
