"""Cheap tests that spare most templates a full correlation, and the amplitude prior that sets their thresholds.

The coarse screen reads a template's COARSE_TAPS largest samples, and the screen up to SCREEN_TAPS. Each must show a
share of the product that the spike needs: to be accepted at all, or to beat the best that has been found.
"""

import math
from typing import Any

import numpy as np

from .._kernels import LANES, Array, above, fill, fill8, fma, inlined, largest, load, load8
from ..frontend.whitening import RATE
from .shapes import PHASES
from .table import COARSE_TAPS, LOWEST_AMPLITUDE, SCREEN_TAPS, Table

#: A screen must show this share of what is needed, since it has to pass spikes that fall between samples.
PASS_SHARE = 0.7
#: It must show at least this many noise levels.
LOWEST_SCREEN = 3.0
#: The coarse screen may fall short by this many noise levels.
COARSE_MARGIN = 0.4
RECOVERY_S = 15e-3  # the time constant with which a spike regains its size
RECOVERED_S = 18 * RECOVERY_S  # what is still lacking then is too little for float32
SOONEST_S = 2e-3  # no burst is faster; what comes sooner and is small is the rest of the same spike
SPREAD_OF_SHRINKAGE = 0.5  # the amplitude's added standard deviation, over the share of it that is expected to be lost
#: What is expected of a unit's next spike. Its amplitude is N(mean, 1 / amplitude_precision), and its product with the
#: template is at least "least". The last two are the thresholds of the screens.
PRIOR = np.dtype([("mean", "f4"), ("amplitude_precision", "f4"), ("least", "f4"), ("coarse", "f4"), ("screen", "f4")])


@inlined
def needed(figures: Any, prior: Any, gain: float) -> float:
    """The product with the template at which a spike gains this much, before its cost."""
    pull = prior.amplitude_precision * prior.mean
    product = math.sqrt((figures.energy + prior.amplitude_precision) * (pull * prior.mean + 2 * gain)) - pull
    return max(prior.least, product)


@inlined
def thresholds(figures: Any, product: float) -> tuple[float, float]:
    """Of the coarse screen and of the screen, for a spike that needs this product."""
    return PASS_SHARE * product * figures.coarse - COARSE_MARGIN, max(
        LOWEST_SCREEN, PASS_SHARE * product * figures.screen
    )


@inlined
def is_stale(figures: Any, prior: Any, interval: int) -> bool:
    """Whether ``expect`` might change the ``prior``."""
    is_recovering = figures.shrinkage > 0 and (prior.mean != 1 or interval < RECOVERED_S * RATE * PHASES)
    return prior.amplitude_precision == 0 or is_recovering


@inlined
def expect(figures: Any, prior: Any, interval: int) -> None:
    """Set the ``prior`` of a spike that comes ``interval`` places after the unit's last."""
    since_s = interval / (RATE * PHASES)
    lost = figures.shrinkage * math.exp(max(-30.0, -since_s / RECOVERY_S)) if since_s > SOONEST_S else 0.0
    prior.mean = 1 - lost
    prior.amplitude_precision = figures.amplitude_precision / (
        1 + figures.amplitude_precision * (SPREAD_OF_SHRINKAGE * lost) ** 2
    )
    prior.least = (
        LOWEST_AMPLITUDE * prior.mean**2 * (figures.energy + prior.amplitude_precision)
        - prior.amplitude_precision * prior.mean
    )
    prior.coarse, prior.screen = thresholds(figures, needed(figures, prior, figures.cost))


@inlined
def correlate_taps(taps: Array, start: int, stop: int, residual: Array, first: int, early: Any, late: Any) -> Any:
    """Add taps start..stop, an even count, to the sums for 2 LANES columns from ``first``."""
    early2 = late2 = fill(0.0)
    for i in range(start, stop, 2):
        one = taps[np.uint64(i)]
        two = taps[np.uint64(i + 1)]
        early = fma(load(residual, one.offset + first), one.weight, early)
        late = fma(load(residual, one.offset + first + LANES), one.weight, late)
        early2 = fma(load(residual, two.offset + first), two.weight, early2)
        late2 = fma(load(residual, two.offset + first + LANES), two.weight, late2)
    return early + early2, late + late2


@inlined
def _correlate_tick(taps: Array, start: int, stop: int, residual: Array, column: int) -> Any:
    even = odd = fill8(0.0)
    for i in range(start, stop, 2):
        one = taps[np.uint64(i)]
        two = taps[np.uint64(i + 1)]
        even = fma(load8(residual, one.offset + column), one.weight, even)
        odd = fma(load8(residual, two.offset + column), two.weight, odd)
    return even + odd


@inlined
def passes_coarse(table: Table, prior: Any, residual: Array, unit: int, column: int) -> bool:
    """Whether a unit may start in the tick at ``column``, by its COARSE_TAPS largest samples alone."""
    start = unit * SCREEN_TAPS
    return above(_correlate_tick(table.taps, start, start + COARSE_TAPS, residual, column), prior.coarse) != 0


@inlined
def screening_score(table: Table, prior: Any, residual: Array, unit: int, column: int) -> float:
    """How strongly a unit may start in the tick at ``column``, in noise levels; 0 if it does not."""
    start = unit * SCREEN_TAPS
    sums = _correlate_tick(table.taps, start, start + COARSE_TAPS, residual, column)
    if not above(sums, prior.coarse):
        return 0.0
    sums = sums + _correlate_tick(table.taps, start + COARSE_TAPS, start + table.figures[unit].taps, residual, column)
    return largest(sums) if above(sums, prior.screen) else 0.0
