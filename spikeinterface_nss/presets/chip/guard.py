"""Decides which ticks must not reach the streaming network, whose thresholds are fixed: artefacts and bouts."""

import numpy as np

from ..._kernels import Array, kernel
from ...frontend.conditioner import LEAD, TICK, Signal
from ...frontend.whitening import blanking

STEP, QUANTILE = 0.01, 0.25  # by which a quantile of the ticks' energy is followed
LOUD = 3.0  # times that quantile
#: So many loud ticks in a row (13 ms) are more than spikes make. For WARY_TICKS (5 s) after that, fewer will do.
PROOF_TICKS, ONSET_TICKS, WARY_TICKS = 20, 5, 7500
AFTER_TICKS = 6  # that are left out beyond a bout's last loud ones
_BLANK, _LEVEL, _RUN, _WARY, _BOUT = range(5)


def guard_at_rest() -> Array:
    return np.array([0.0, 1.0, 0.0, 0.0, 0.0])


@kernel
def leave_out(signal: Signal, scales: Array, state: Array) -> Array:
    """Which ticks are gaps, artefacts or bouts. ``scales`` is 1 / noise level, or 0 for a bad channel."""
    left_out, good = np.empty(len(signal.valid), np.bool_), 1e-9
    for scale in scales:
        good += scale > 0
    for tick in range(len(left_out)):
        state[_BLANK] = blanking(signal.samples, tick, scales, max(int(state[_BLANK]) - 1, 0))
        state[_WARY], state[_BOUT] = max(state[_WARY] - 1, 0), max(state[_BOUT] - 1, 0)
        if signal.valid[tick]:
            energy = 0.0
            for c in range(len(scales)):
                for t in range(LEAD + tick * TICK, LEAD + (tick + 1) * TICK):
                    energy += (signal.samples[c, t] * scales[c]) ** 2 / (good * TICK)
            state[_RUN] = state[_RUN] + 1 if energy > LOUD * state[_LEVEL] else 0
            state[_LEVEL] = max(0.5, state[_LEVEL] * (1 + STEP * (QUANTILE - (energy < state[_LEVEL]))))
            if state[_RUN] >= PROOF_TICKS and not state[_BLANK]:
                state[_WARY] = WARY_TICKS
            if state[_WARY] and state[_RUN] >= ONSET_TICKS:
                state[_BOUT] = AFTER_TICKS + 1
        left_out[tick] = state[_BLANK] > 0 or state[_BOUT] > 0 or not signal.valid[tick]
    return left_out
