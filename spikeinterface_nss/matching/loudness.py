"""Follows how much louder the whitened noise is than when it was fitted. Spikes cost that much more.

A slow estimate notices a lasting rise before the next fit. Muscle noise comes and goes within milliseconds, where a
quick estimate would also take spikes for noise: so that one is used only for a while after a bout has proved itself,
by lasting longer than any spike.
"""

from typing import Any

import numpy as np

from .._kernels import LANES, Array, fill, fill8, fma, inlined, inner, load8, total
from ..frontend.conditioner import TICK
from .screening import correlate_taps
from .table import SCREEN_TAPS, STRIDE, Table

#: A quantile of the ticks' energy is followed. Spikes cost more once it is MARGIN over the fitted variance, and soon
#: in proportion.
STEP, QUANTILE, MARGIN, RAMP = 0.02, 0.25, 1.25, 3.0
#: A bout is LOUD_TICKS of the last BOUT_TICKS (16 ms) with LOUD times that energy. More are expected for WARY_TICKS.
LOUD, LOUD_TICKS, BOUT_TICKS, WARY_TICKS = 2.0, 16, 24, 7500
#: The quick estimate is the median of QUICK_TICKS. It counts when it is over the slow one by a share: this on one
#: channel, less by the root of their number, and at least LEAST_EXCESS.
QUICK_TICKS, EXCESS, LEAST_EXCESS = 8, 0.8, 0.35
FOCUS = 2.0  # a bout's energy lies in few directions, so a template sees more of it than the mean
FLANK_TICKS = 30  # on each side of a bout, nothing is learned either
#: Noise along a template is measured from AROUND columns before a spike. It counts from a variance of ALONG_MARGIN,
#: and is raised by DOUBT, since it rests on few samples.
AROUND, ALONG_MARGIN, DOUBT = 20, 2.0, 1.5
#: On a large, crowded probe no tick is free of spikes, and until they have units they would pass for noise. So its
#: energy is the median of this many channels, which in noise is this share of the mean.
SAMPLED, MEDIAN_OF_TICK = 23, 0.918
ROOM = QUICK_TICKS + SAMPLED
CLEAN, NOISY, LEFT_OUT = 0, 1, 2


@inner
def _insert(room: Array, start: int, count: int, value: float) -> None:
    """Into ``count`` rising values."""
    at = start + count
    while at > start and room[at - 1] > value:
        room[at], at = room[at - 1], at - 1
    room[at] = value


@inner
def tick_energy(residual: Array, column: int, room: Array) -> float:
    if len(residual) > SAMPLED:
        for i in range(SAMPLED):
            values = load8(residual, i * len(residual) // SAMPLED * STRIDE + column)
            _insert(room, QUICK_TICKS, i, np.float64(total(values * values)))
        return room[QUICK_TICKS + SAMPLED // 2] * len(residual) / MEDIAN_OF_TICK
    squares = fill8(0.0)
    for c in range(len(residual)):
        values = load8(residual, c * STRIDE + column)
        squares = fma(values, values, squares)
    return total(squares)


@inlined
def follow(now: Any, energy: float, fitted: float) -> None:
    """Take the ``energy`` of a tick whose spikes have been peeled off. ``now`` is a STATE of the scanner."""
    loud = energy > LOUD * max(now.level, 1.0) * fitted
    now.level = max(0.5, now.level * (1 + STEP * (QUANTILE if energy > now.level * fitted else QUANTILE - 1)))
    now.loud = now.loud << 1 & (1 << BOUT_TICKS) - 1 | loud
    count, bits = 0, now.loud if loud else 0
    while bits:
        count, bits = count + 1, bits & bits - 1
    if count >= LOUD_TICKS:
        now.wary = WARY_TICKS


@inlined
def judge(now: Any, residual: Array, fitted: float, room: Array, ticks: Array, tick: int) -> float:
    """Mark ``ticks`` up to this one as NOISY where they are, and return the noise's variance over the fitted one."""
    level, quick = max(1.0, min(now.level * MARGIN, 1 + RAMP * (now.level - MARGIN))), 0.0
    for i in range(QUICK_TICKS if now.wary else 0):
        _insert(room, 0, i, tick_energy(residual, now.end - (i + 1) * TICK, room))
        quick = room[i // 2] / fitted
    now.wary, now.flank = max(now.wary - 1, 0), max(now.flank - 1, 0)
    if quick > (1 + max(LEAST_EXCESS, EXCESS / len(residual) ** 0.5)) * max(now.level, 1.0):
        earliest = tick - FLANK_TICKS - (BOUT_TICKS + QUICK_TICKS) * (now.wary == WARY_TICKS - 1)
        for earlier in range(tick if now.flank else max(earliest, 0), tick):
            ticks[earlier] = max(ticks[earlier], NOISY)
        level, now.flank = max(level, FOCUS * (quick - 1)), FLANK_TICKS
    ticks[tick] = NOISY if now.flank or now.level > MARGIN**2 else CLEAN
    return level


@inner
def stands_out(table: Table, residual: Array, unit: int, column: int, amplitude: float) -> bool:
    """Whether a peeled spike is worth its cost in the noise that its own template sees around it, such as a ripple."""
    figures, start = table.figures[unit], unit * SCREEN_TAPS
    early, late = correlate_taps(
        table.taps, start, start + figures.taps, residual, column - AROUND, fill(0.0), fill(0.0)
    )
    variance = total(fma(early, early, late * late)) / (2 * LANES)
    return variance < ALONG_MARGIN or amplitude**2 * figures.energy > 2 * figures.cost * variance * DOUBT
