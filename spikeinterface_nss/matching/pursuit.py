"""Explains a short window of whitened signal as a sum of templates.

A spike of template T and amplitude a, where d = ⟨residual, T⟩, gains a d − a² ‖T‖² / 2 − k (a − m)² / 2 − cost in
log-probability. Spikes are peeled off greedily, and those that overlap are then refitted in pairs. Every search is
among one unit's rivals, so the work follows the spikes and not the size of the bank.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels import (
    LANES,
    Array,
    above,
    add_scaled,
    fill,
    fma,
    inlined,
    inner,
    item,
    largest,
    load,
    lowest_bit,
    maximum,
    total,
)
from .screening import correlate_taps, needed, screening_score, thresholds
from .shapes import LENGTH, PHASES, summit
from .table import COARSE_TAPS, CORE_CHANNELS, SCREEN_TAPS, STRIDE, Table

WINDOW = 2 * LANES  # start columns that are searched together
BACK = 4  # the search starts this much before the tick that is due, because peeling can uncover a spike
#: One template never matches twice within this many places.
REFRACTORY = 10 * PHASES
PROBE = 6  # places between the three correlations that locate a spike
#: Spikes within this many places disturb each other.
OVERLAP = 20 * PHASES
ALTERNATIVES = 4  # first choices that are tried for a pair
#: Such a choice must reach this share of the best one's gain.
ALTERNATIVE_SHARE = 0.4
#: That is not asked where there are no more rivals than this.
FEW_RIVALS = 12
SECOND_SHARE = 0.5  # of what is still lacking to beat the best pair, which its second spike must gain before refitting
CORE_START = 2  # a fit is judged on LANES samples from here
#: One spike may be two if it leaves this much energy there, plus this share of its own.
POOR_FIT = (35.0, 0.005)
#: Two spikes' closeness is the cosine of their profiles, falling to 0 at OVERLAP. Above this, the one that was peeled
#: first is fitted again.
DISTURBED = 0.1
#: Above this, even a good fit may be the wrong pair.
ENTANGLED = 0.2
WHOLE_SAMPLE = 0.75  # the least share of a spike's product that shows at the nearest whole sample
HOPELESS = 2.5  # a template that would have to be this many times its size to beat another is not tried
#: The least share of a spike's product that shows at the top of the parabola through three correlations.
PARABOLA = 0.97
SPIKE = np.dtype([("gain", "f8"), ("unit", "i8"), ("place", "i8"), ("amplitude", "f8")])
Fit = tuple[float, int, int, float]  # as SPIKE; a unit of -1 is no spike
NONE = (0.0, -1, 0, 0.0)
#: Whom a search tries: one unit, its rivals, or both. CHOICES is as ALL, and keeps the runners-up.
ALONE, OTHERS, ALL, CHOICES = np.arange(4)


class Workspace(NamedTuple):
    """The matcher's working arrays."""

    residual: Array  # (channels, STRIDE)
    latest: Array  # (units,): the place of each one's last accepted spike
    priors: Array  # (units,): PRIOR
    candidates: Array  # (units,): SPIKE: the units that passed the screen, with their scores; later, choices for a pair
    spikes: Array  # SPIKE: those that are peeled off


class Window(NamedTuple):
    first: int  # column
    due: int  # spikes before this place are decided now
    level: float  # the noise's variance over the fitted one
    noise: float  # its variance


@inner
def _put(table: Array, row: int, fit: Fit) -> None:
    table[row].gain, table[row].unit, table[row].place, table[row].amplitude = fit


@inner
def get(table: Array, row: int) -> Fit:
    return table[row].gain, table[row].unit, table[row].place, table[row].amplitude


@inlined
def _correlate(table: Table, residual: Array, unit: int, place: int, rows: int) -> float:
    at = (unit * PHASES + place % PHASES) * table.channels.shape[1] * LENGTH
    early = late = fill(0.0)
    for row in range(rows):
        column = item(table.channels, unit * table.channels.shape[1] + row) * STRIDE + place // PHASES
        early = fma(load(residual, column), load(table.shapes, at + row * LENGTH), early)
        late = fma(load(residual, column + LANES), load(table.shapes, at + row * LENGTH + LANES), late)
    return total(early + late)


@inner
def add_spike(table: Table, target: Array, fit: Fit, sign: float) -> None:
    """Add a spike to ``target`` (channels, columns), or with a ``sign`` of -1 peel it off."""
    _, unit, place, amplitude = fit
    if unit >= 0:
        at = (unit * PHASES + place % PHASES) * table.channels.shape[1] * LENGTH
        for row in range(table.figures[unit].width):
            column = item(table.channels, unit * table.channels.shape[1] + row) * target.shape[1] + place // PHASES
            add_scaled(target, column, table.shapes, at + row * LENGTH, LENGTH, sign * amplitude)


@inlined
def _gain(table: Table, prior: Any, unit: int, place: int, amplitude: float, product: float, level: float) -> float:
    explained = amplitude * (product - 0.5 * amplitude * table.energies[unit, place % PHASES])
    return (
        explained - 0.5 * prior.amplitude_precision * (amplitude - prior.mean) ** 2 - level * table.figures[unit].cost
    )


@inner
def _lift(table: Table, workspace: Workspace, fit: Fit, level: float) -> float:
    """Put a spike back, and return what it gained, given all the others."""
    _, unit, place, amplitude = fit
    if unit < 0:
        return 0.0
    add_spike(table, workspace.residual, fit, 1.0)
    product = _correlate(table, workspace.residual, unit, place, table.figures[unit].width)
    return _gain(table, workspace.priors[unit], unit, place, amplitude, product, level)


@inner
def misfit(table: Table, residual: Array, unit: int, place: int, noise: float) -> float:
    """Energy beyond the noise's that is left around a peeled spike's trough, on its largest channels."""
    left = fill(0.0)
    count = min(CORE_CHANNELS, table.channels.shape[1])
    for row in range(count):
        values = load(residual, table.figures[unit].core[row] * STRIDE + place // PHASES + CORE_START)
        left = fma(values, values, left)
    return total(left) - noise * count * LANES


@inlined
def _screened(table: Table, workspace: Workspace, unit: int, first: int, product: float) -> int:
    """The column of the window at which a unit fits best, or -1 if it is unlikely to reach ``product`` there."""
    figures = table.figures[unit]
    start = unit * SCREEN_TAPS
    coarse, screen = thresholds(figures, product)
    early, late = correlate_taps(
        table.taps, start, start + COARSE_TAPS, workspace.residual, first, fill(0.0), fill(0.0)
    )
    if not above(maximum(early, late), coarse):
        return -1
    early, late = correlate_taps(
        table.taps, start + COARSE_TAPS, start + figures.taps, workspace.residual, first, early, late
    )
    if not above(maximum(early, late), screen):
        return -1
    top = largest(maximum(early, late))
    return first + lowest_bit(~(above(top, early) | above(top, late) << LANES))


@inlined
def _evened(table: Table, residual: Array, unit: int, place: int, left: float, right: float) -> tuple[float, float]:
    """A long spike goes on past its template, so the correlations beside ``place`` must cover the same of it."""
    left_energy = np.float64(table.energies[unit, PHASES - PROBE])
    for row in range(table.channels.shape[1]):
        value = table.tails[table.figures[unit].tail, PHASES - PROBE, row, 0]
        left += value * residual[table.channels[unit, row], place // PHASES + LENGTH - 1]
        left_energy += value * value
    energy = table.energies[unit, 0]
    return left * math.sqrt(energy / left_energy), right * math.sqrt(energy / table.energies[unit, PROBE])


@inlined
def _best_spike_of(table: Table, workspace: Workspace, unit: int, window: Window, count: int, bar: float) -> Fit:
    """This unit's best spike in the window, away from its own among the first ``count`` peeled ones.

    There may be none if it would not gain ``bar``.
    """
    prior = workspace.priors[unit]
    figures = table.figures[unit]
    least = needed(figures, prior, bar + window.level * figures.cost)
    if bar > 0 and least > HOPELESS * figures.energy:
        return NONE
    place = _screened(table, workspace, unit, window.first, least) * PHASES
    if place < 0 or place - workspace.latest[unit] < REFRACTORY:
        return NONE
    for i in range(count):
        if workspace.spikes[i].unit == unit and abs(workspace.spikes[i].place - place) < REFRACTORY:
            return NONE
    least *= figures.probed_share
    middle = _correlate(table, workspace.residual, unit, place, figures.probed)
    if middle < WHOLE_SAMPLE * least:
        return NONE
    left = _correlate(table, workspace.residual, unit, place - PROBE, figures.probed)
    right = _correlate(table, workspace.residual, unit, place + PROBE, figures.probed)
    if figures.tail >= 0:
        left, right = _evened(table, workspace.residual, unit, place, left, right)
    offset, top = summit(left, middle, right)
    if top < PARABOLA * least:
        return NONE
    place += round(PROBE * offset)
    product = _correlate(table, workspace.residual, unit, place, figures.width)
    amplitude = (product + prior.amplitude_precision * prior.mean) / (
        table.energies[unit, place % PHASES] + prior.amplitude_precision
    )
    gain = _gain(table, prior, unit, place, amplitude, product, window.level)
    return (gain, unit, place, amplitude) if gain > 0 and product > prior.least else NONE


@inner
def _search(table: Table, workspace: Workspace, near: int, scope: int, window: Window, count: int, bar: float) -> Fit:
    """The best spike above ``bar`` of the unit ``near`` and, by ``scope``, of its rivals.

    With CHOICES, the first ALTERNATIVES rows of the candidates are left holding the best, in no order.
    """
    best = NONE
    figures = table.figures[near]
    share = 1.0 if scope != CHOICES else ALTERNATIVE_SHARE * (figures.last_rival - figures.first_rival > FEW_RIVALS)
    if scope == CHOICES:
        for row in range(ALTERNATIVES):
            _put(workspace.candidates, row, NONE)
    start = figures.first_rival - (scope != OTHERS)
    stop = figures.first_rival if scope == ALONE else figures.last_rival
    for i in range(start, stop):
        unit = near if i < figures.first_rival else np.int64(item(table.rivals, i))  # first, since it sets a high bar
        fit = _best_spike_of(table, workspace, unit, window, count, bar)
        if fit[0] <= bar:
            continue
        if fit[0] > best[0]:
            best = fit
        bar = max(bar, best[0] * share)
        if scope == CHOICES:
            worst = 0
            for row in range(ALTERNATIVES):
                if workspace.candidates[row].gain < workspace.candidates[worst].gain:
                    worst = row
            if fit[0] > workspace.candidates[worst].gain:
                _put(workspace.candidates, worst, fit)
    return best


@inlined
def _peel(table: Table, workspace: Workspace, fit: Fit, window: Window, count: int) -> int:
    """Go from ``fit`` to a spike that none of its own rivals beats, peel that off, and return its unit."""
    better = fit
    while better[1] >= 0:
        fit = better
        better = _search(table, workspace, fit[1], OTHERS, window, count, fit[0])
        if better[2] >= window.due:  # it will be looked for again when it is due
            fit = better
            better = NONE
    add_spike(table, workspace.residual, fit, -1.0)
    _put(workspace.spikes, count, fit)
    return fit[1]


@inlined
def _peel_all(table: Table, workspace: Workspace, num_candidates: int, window: Window) -> int:
    """Peel the candidates, the highest score first, and then whatever overlaps a spike that is due."""
    count = 0
    peeled = -1
    most = len(workspace.spikes) // 2
    while count < most:
        highest = kept = 0
        for i in range(num_candidates):
            score = workspace.candidates[i].gain
            unit = workspace.candidates[i].unit
            if peeled >= 0 and score > 0 and table.touching[peeled, unit]:
                score = screening_score(table, workspace.priors[unit], workspace.residual, unit, window.first + BACK)
            if score > 0:
                workspace.candidates[kept].gain = score
                workspace.candidates[kept].unit = unit
                if score > workspace.candidates[highest].gain:
                    highest = kept
                kept += 1
        num_candidates = kept
        peeled = -1
        if not num_candidates:
            break
        fit = _search(table, workspace, workspace.candidates[highest].unit, ALONE, window, count, 0.0)
        if fit[1] < 0:
            workspace.candidates[highest].gain = 0
        else:
            peeled = _peel(table, workspace, fit, window, count)
            count = count + 1
    i = 0
    while i < count < most:
        fit = NONE
        if workspace.spikes[i].place < window.due:
            fit = _search(table, workspace, workspace.spikes[i].unit, ALL, window, count, 0.0)
        if fit[1] < 0:
            i += 1
        else:
            _peel(table, workspace, fit, window, count)
            count += 1
    return count


@inlined
def _fits_poorly(table: Table, workspace: Workspace, row: int, window: Window) -> bool:
    _, unit, place, _ = get(workspace.spikes, row)
    limit = POOR_FIT[0] * window.level + POOR_FIT[1] * table.figures[unit].energy + 2 * table.figures[unit].variation
    return misfit(table, workspace.residual, unit, place, window.noise) > limit


@inlined
def _refit_pair(table: Table, workspace: Workspace, i: int, j: int, window: Window, count: int) -> None:
    """Replace spikes i and j, of which j may be empty, by the best pair that starts from one of a few choices."""
    residual = workspace.residual
    best_a = get(workspace.spikes, i)
    best_b = get(workspace.spikes, j)
    best = _lift(table, workspace, best_b, window.level) + _lift(table, workspace, best_a, window.level)
    near = best_a[1]
    _put(workspace.spikes, i, NONE)
    _put(workspace.spikes, j, NONE)
    _search(table, workspace, near, CHOICES, window, count, 0.0)
    for choice in range(ALTERNATIVES):
        a = get(workspace.candidates, choice)
        if a[1] < 0:
            continue
        add_spike(table, residual, a, -1.0)
        _put(workspace.spikes, i, a)
        b = _search(table, workspace, near, ALL, window, count, max(0.0, SECOND_SHARE * (best - a[0])))
        add_spike(table, residual, b, -1.0)
        for turn in range(3):  # each in turn is fitted again, given the other
            if b[1] < 0:
                break
            add_spike(table, residual, a, 1.0)
            _put(workspace.spikes, i, b)
            a = _search(table, workspace, a[1], ALONE if turn else ALL, window, count, 0.0)
            add_spike(table, residual, a, -1.0)
            a, b = b, a
        _put(workspace.spikes, i, NONE)
        gain = _lift(table, workspace, b, window.level) + _lift(table, workspace, a, window.level)
        if gain > best:
            best = gain
            best_a = a
            best_b = b
    for row, fit in ((i, best_a), (j, best_b)):
        add_spike(table, residual, fit, -1.0)
        _put(workspace.spikes, row, fit)


@inlined
def _refit_one(table: Table, workspace: Workspace, row: int, window: Window, count: int) -> None:
    """Replace a spike by the best of its rivals, given all the others."""
    fit = get(workspace.spikes, row)
    gain = _lift(table, workspace, fit, window.level)
    _put(workspace.spikes, row, NONE)
    better = _search(table, workspace, fit[1], ALL, window, count, max(gain, 0.0))
    if better[1] >= 0 or gain <= 0:
        fit = better
    add_spike(table, workspace.residual, fit, -1.0)
    _put(workspace.spikes, row, fit)


@inner
def explain(table: Table, workspace: Workspace, num_candidates: int, window: Window) -> int:
    """Peel the spikes that start in the window, and return how many rows of spikes are in use.

    There are so many ``candidates``. Only spikes that are due are refitted.
    """
    count = _peel_all(table, workspace, num_candidates, window)
    refitted = -1
    for i in range(count):
        _, unit, place, _ = get(workspace.spikes, i)
        if unit < 0 or place >= window.due or i == refitted:
            continue
        partner = count
        closest = ENTANGLED
        disturbed = False
        for j in range(count):
            other = workspace.spikes[j].unit
            apart = abs(workspace.spikes[j].place - place)
            if j != i and other >= 0 and apart < OVERLAP and table.touching[unit, other]:
                closeness = table.touching[unit, other] / 255 * (1 - apart / OVERLAP)
                disturbed |= j > i and closeness > DISTURBED
                if closeness > closest:
                    partner = j
                    closest = closeness
        if partner < count or _fits_poorly(table, workspace, i, window):
            if partner == count:
                _put(workspace.spikes, count, NONE)
                count += 1
            _refit_pair(table, workspace, i, partner, window, count)
            refitted = partner
        elif disturbed:
            _refit_one(table, workspace, i, window, count)
    return count
