"""Decides which ticks must not reach the streaming network, whose thresholds are fixed."""

import numpy as np

from ..._kernels import Array, kernel
from ...frontend.conditioner import LEAD, TICK, Signal
from ...frontend.whitening import blanking

#: The usual energy moves by about this share with each tick.
STEP = 0.01
#: It follows this quantile of the ticks' energy.
QUANTILE = 0.25
#: A tick is loud at this many times that energy.
LOUD = 3.0
#: This many loud ticks in a row (13 ms) are more than spikes make.
PROOF_TICKS = 20
#: Soon after such a burst, this many will do.
ONSET_TICKS = 5
#: Soon is within this long, which is 5 s.
HOLD_OFF_TICKS = 7500
AFTER_TICKS = 6  # that are left out beyond a burst's last loud ones
_BLANK, _LEVEL, _RUN, _HOLD_OFF, _BURST = range(5)


def guard_at_rest() -> Array:
    return np.array([0.0, 1.0, 0.0, 0.0, 0.0])


@kernel
def leave_out(signal: Signal, scales: Array, state: Array) -> Array:
    """Which ticks are gaps, artefacts or bursts of noise. ``scales`` is 1 / noise level, or 0 for a bad channel."""
    left_out = np.empty(len(signal.valid), np.bool_)
    good = 1e-9
    for scale in scales:
        good += scale > 0
    for tick in range(len(left_out)):
        state[_BLANK] = blanking(signal.samples, tick, scales, max(int(state[_BLANK]) - 1, 0))
        state[_HOLD_OFF] = max(state[_HOLD_OFF] - 1, 0)
        state[_BURST] = max(state[_BURST] - 1, 0)
        if signal.valid[tick]:
            energy = 0.0
            for c in range(len(scales)):
                for t in range(LEAD + tick * TICK, LEAD + (tick + 1) * TICK):
                    energy += (signal.samples[c, t] * scales[c]) ** 2 / (good * TICK)
            state[_RUN] = state[_RUN] + 1 if energy > LOUD * state[_LEVEL] else 0
            state[_LEVEL] = max(0.5, state[_LEVEL] * (1 + STEP * (QUANTILE - (energy < state[_LEVEL]))))
            if state[_RUN] >= PROOF_TICKS and not state[_BLANK]:
                state[_HOLD_OFF] = HOLD_OFF_TICKS
            if state[_HOLD_OFF] and state[_RUN] >= ONSET_TICKS:
                state[_BURST] = AFTER_TICKS + 1
        left_out[tick] = state[_BLANK] > 0 or state[_BURST] > 0 or not signal.valid[tick]
    return left_out
