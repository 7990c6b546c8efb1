"""Keeps the noise model right, and converts the units when it changes."""

from dataclasses import replace

import numpy as np

from ...frontend.conditioner import Signal
from ...frontend.noise import MIN_FIT_SAMPLES, Noise, fit_noise, measure_levels, valid_columns
from ...matching.shapes import LENGTH
from ..model.templates import change_noise_model
from ..review.judging import give_verdict
from ..state import LearnerState
from ..transform import WhiteningTransform
from ..units import Unit
from .refresh import recentre

#: The first noise model rests on little signal, so it is replaced after this long.
FIRST_REFIT_S = 6.0
#: From then on the noise is fitted this often, and whenever its level changes.
REFIT_S = 120.0


def follow_noise(state: LearnerState, signal: Signal, threads: int = 1) -> None:
    """Fit the noise model to a block, if that is due."""
    columns = valid_columns(signal)
    needed_samples = MIN_FIT_SAMPLES if state.noise is None else 8 * MIN_FIT_SAMPLES
    if len(columns) < needed_samples:
        return
    levels = measure_levels(signal.body, columns, threads=threads)
    if not levels.any():
        return
    if state.noise is not None and state.clock_s < state.refit_at_s and state.noise.fits(levels):
        return

    neighbourhoods = state.neighbourhoods
    width = neighbourhoods.channels.shape[1]
    noise = fit_noise(signal.body, columns, neighbourhoods.nearest, width=width, threads=threads)
    if state.noise is None:
        state.refit_at_s = state.clock_s + FIRST_REFIT_S
    else:
        state.refit_at_s = state.clock_s + REFIT_S
        noise = noise._replace(gain=state.noise.gain)
    use_noise(state, noise)


def follow_gain(state: LearnerState, factor: float) -> None:
    """The signal has grown by a ``factor``. All that is whitened stays as it is."""
    state.noise = state.transform.noise.amplified(factor)


def use_noise(state: LearnerState, noise: Noise) -> None:
    """Replace the noise model."""
    old = None if state.noise is None else state.transform
    state.noise = noise
    state.probation = {}
    if old is None:
        return
    has_level_changed = not old.noise.fits(noise.levels)
    for unit in state.units:
        _convert_tail(state, unit, old)
        change_noise_model(unit, old, state.transform)
        if has_level_changed:
            recentre(state, unit)
            give_verdict(state, unit)
    if has_level_changed:
        state.unassigned = {}


def _convert_tail(state: LearnerState, unit: Unit, old: WhiteningTransform) -> None:
    tail = state.tails.get(unit.key)
    if tail is not None and len(tail.mean) and tail.neighbourhood == unit.neighbourhood:
        whole = state.transform.converted(np.hstack([unit.template, tail.mean]), unit.neighbourhood, old)
        state.tails[unit.key] = replace(tail, mean=np.ascontiguousarray(whole[:, LENGTH:]))
