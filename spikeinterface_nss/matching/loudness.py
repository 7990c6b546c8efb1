"""Follows how much louder the whitened noise is than when it was fitted. Spikes cost that much more.

A slow estimate notices a lasting rise before the next fit. Muscle noise comes and goes within milliseconds, where a
quick estimate would also take spikes for noise: so that one is used only for a while after a burst has proved itself,
by lasting longer than any spike.
"""

from typing import Any, NamedTuple

import numpy as np

from .._kernels import (
    LANES,
    Array,
    fill,
    fill8,
    fma,
    inlined,
    inner,
    item,
    largest,
    load,
    load8,
    maximum,
    total,
    where_above,
    zeros,
)
from ..frontend.conditioner import TICK
from .screening import correlate_taps
from .table import SCREEN_TAPS, STRIDE, Table

#: The slow estimate moves by about this share with each tick.
STEP = 0.02
#: It follows this quantile of the ticks' energy, which spikes do not reach.
QUANTILE = 0.25
#: Spikes cost more once it is this many times the fitted variance.
MARGIN = 1.25
#: Their cost then rises this steeply, until it is in proportion.
RAMP = 3.0
#: A tick is loud at this many times that energy.
LOUD = 2.0
#: This many loud ticks make a burst of noise.
LOUD_TICKS = 16
#: They must lie among this many, which is 16 ms.
BURST_TICKS = 24
#: More bursts are then expected for this long, which is 5 s.
HOLD_OFF_TICKS = 7500
#: The quick estimate is the median of this many ticks.
QUICK_TICKS = 8
#: It counts if it is over the slow one by this share, divided by the root of the number of channels.
EXCESS = 0.8
#: That share is at least this.
MIN_EXCESS = 0.35
FOCUS = 2.0  # a burst's energy lies in few directions, so a template sees more of it than the mean
FLANK_TICKS = 30  # on each side of a burst, nothing is learned either
#: The noise along a template is measured from this many columns before a spike.
AROUND = 20
#: It counts from this variance on.
ALONG_MARGIN = 2.0
#: It is raised by this factor, since it rests on few samples.
ALONG_FACTOR = 1.5
#: On a large, crowded probe no tick is free of spikes, and until they have units they would pass for noise. So its
#: energy is the median of this many channels: an odd number, under 2 LANES.
SAMPLED = 23
#: In noise, that median is this share of the mean.
MEDIAN_OF_TICK = 0.918
#: The kinds of tick.
CLEAN = 0
NOISY_TICK = 1
LEFT_OUT = 2


class Scratch(NamedTuple):
    """Memory to work in."""

    by_tick: Array
    by_channel: Array

    @classmethod
    def empty(cls) -> "Scratch":
        return cls(np.empty(QUICK_TICKS), zeros(2 * LANES))


@inner
def _insert(room: Array, count: int, value: float) -> None:
    """Into ``count`` rising values."""
    at = count
    while at > 0 and room[at - 1] > value:
        room[at] = room[at - 1]
        at = at - 1
    room[at] = value


@inlined
def _median(values: Array) -> float:
    """Of the first SAMPLED ``values``, which are not negative and which zeros follow. Ranks are quicker than a sort."""
    low = load(values, 0)
    high = load(values, LANES)
    low_ranks = high_ranks = fill(0.0)
    for i in range(SAMPLED):
        low_ranks = low_ranks + where_above(low, item(values, i), 1.0, 0.0)
        high_ranks = high_ranks + where_above(high, item(values, i), 1.0, 0.0)
    middle = SAMPLED // 2
    return largest(maximum(where_above(low_ranks, middle, 0.0, low), where_above(high_ranks, middle, 0.0, high)))


@inner
def tick_energy(residual: Array, column: int, scratch: Scratch) -> float:
    if len(residual) > SAMPLED:
        for i in range(SAMPLED):
            values = load8(residual, i * len(residual) // SAMPLED * STRIDE + column)
            scratch.by_channel[i] = total(values * values)
        return np.float64(_median(scratch.by_channel)) * len(residual) / MEDIAN_OF_TICK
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
    now.loud = now.loud << 1 & (1 << BURST_TICKS) - 1 | loud
    count = 0
    bits = now.loud if loud else 0
    while bits:
        count = count + 1
        bits = bits & bits - 1
    if count >= LOUD_TICKS:
        now.hold_off = HOLD_OFF_TICKS


@inlined
def judge(now: Any, residual: Array, fitted: float, scratch: Scratch, ticks: Array, tick: int) -> float:
    """Mark the noisy ``ticks`` up to this one, and return the noise's variance over the fitted one."""
    level = max(1.0, min(now.level * MARGIN, 1 + RAMP * (now.level - MARGIN)))
    quick = 0.0
    if now.hold_off:
        for i in range(QUICK_TICKS):
            _insert(scratch.by_tick, i, tick_energy(residual, now.end - (i + 1) * TICK, scratch))
        quick = scratch.by_tick[(QUICK_TICKS - 1) // 2] / fitted
    now.hold_off = max(now.hold_off - 1, 0)
    now.flank = max(now.flank - 1, 0)
    if quick > (1 + max(MIN_EXCESS, EXCESS / len(residual) ** 0.5)) * max(now.level, 1.0):
        if not now.flank:  # the burst begins here
            earliest = tick - FLANK_TICKS
            if now.hold_off == HOLD_OFF_TICKS - 1:  # and it took this long to prove
                earliest -= BURST_TICKS + QUICK_TICKS
            for earlier in range(max(earliest, 0), tick):
                ticks[earlier] = max(ticks[earlier], NOISY_TICK)
        level = max(level, FOCUS * (quick - 1))
        now.flank = FLANK_TICKS
    ticks[tick] = NOISY_TICK if now.flank or now.level > MARGIN**2 else CLEAN
    return level


@inner
def stands_out(table: Table, residual: Array, unit: int, column: int, amplitude: float) -> bool:
    """Whether a peeled spike is worth its cost in the noise that its own template sees around it, such as a ripple."""
    figures = table.figures[unit]
    start = unit * SCREEN_TAPS
    early, late = correlate_taps(
        table.taps, start, start + figures.taps, residual, column - AROUND, fill(0.0), fill(0.0)
    )
    variance = total(fma(early, early, late * late)) / (2 * LANES)
    return variance < ALONG_MARGIN or amplitude**2 * figures.energy > 2 * figures.cost * variance * ALONG_FACTOR
