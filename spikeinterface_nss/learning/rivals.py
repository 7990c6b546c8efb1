"""Which units a template could be taken for, and each spike's chance to be theirs: the model's E-step."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import Array, add_scaled, dot, inner, kernel
from ..matching.shapes import AMPLITUDE_PRECISION, LENGTH, PHASES, Neighbourhoods, best_lags, interpolate, onto
from .memory import dither

RIVALS = 4
#: Templates further apart than these noise variances, plus this share of the smaller's energy, are never confused.
FAR, FAR_SHARE = 50.0, 0.2
NOISE_VARIANCE = 1.15  # between two templates; distant neurons make it more than 1
#: A unit's own variation is taken to lie along this many axes, of which the way to a rival is one.
VARYING_AXES = 3
#: A match is nobody's if it lacks more than this of its cost, or is under this share of its expected size.
BENEFIT, SMALLEST = 0.5, 0.3


class Rivals(NamedTuple):
    """For each of some shapes, the nearest templates, the nearest first."""

    rows: Array  # (shapes, RIVALS): of the templates, or -1
    lags: Array  # the shape, advanced by this, lines up with the template
    distances: Array  # squared, once the larger may shrink as far as the amplitude prior lets it
    framed: Array  # (shapes, RIVALS, width, LENGTH): the template, on the shape's site and in step with it


def rivals_of(
    shapes: Array, homes: Array, templates: Array, neighbourhoods_of: Array, rows: Array, neighbourhoods: Neighbourhoods
) -> Rivals:
    """For ``shapes`` on the sites ``homes``, among these ``rows`` of ``templates``."""
    size = len(shapes), RIVALS
    framed = np.empty((*size, *templates.shape[1:]), np.float32)
    found = Rivals(np.full(size, -1), np.zeros(size, np.int64), np.full(size, np.inf), framed)
    homes, neighbourhoods_of = np.ascontiguousarray(homes), np.ascontiguousarray(neighbourhoods_of)
    _find(
        np.ascontiguousarray(shapes),
        homes,
        templates,
        neighbourhoods_of,
        rows,
        neighbourhoods.channels,
        len(neighbourhoods.nearest),
        found,
    )
    return found


@kernel
def _find(
    shapes: Array,
    homes: Array,
    templates: Array,
    neighbourhoods_of: Array,
    rows: Array,
    channels: Array,
    count: int,
    out: Rivals,
) -> None:
    width, size = channels.shape[1], channels.shape[1] * LENGTH
    norms, energies, profile = np.empty((len(rows), width)), np.zeros(len(rows)), np.zeros(count)
    near, moved = np.empty(len(rows), np.int64), np.zeros((2 * RIVALS, width, LENGTH), np.float32)
    bounds = np.empty(len(rows))
    for i in range(len(shapes)):
        energy, found = np.float64(dot(shapes, i * size, shapes, i * size, size)), 0
        for row in range(width):
            at = i * size + row * LENGTH
            profile[channels[homes[i], row]] = 1e-9 + math.sqrt(dot(shapes, at, shapes, at, LENGTH))
        for j in range(len(rows)):  # the profiles over the channels bound the product at any lag
            neighbourhood, most = neighbourhoods_of[rows[j]], 0.0
            if not profile[channels[neighbourhood, 0]]:
                continue
            for row in range(0 if energies[j] else width):
                at = rows[j] * size + row * LENGTH
                norms[j, row] = math.sqrt(dot(templates, at, templates, at, LENGTH))
                energies[j] += norms[j, row] ** 2
            for row in range(width):
                most += profile[channels[neighbourhood, row]] * norms[j, row]
            bound = _distance(energy, energies[j], most)
            if most and bound < FAR + FAR_SHARE * min(energy, energies[j]):
                at, found = found, found + 1
                while at and bounds[at - 1] > bound:
                    near[at], bounds[at], at = near[at - 1], bounds[at - 1], at - 1
                near[at], bounds[at] = j, bound
        for channel in channels[homes[i]]:
            profile[channel] = 0
        found = min(found, len(moved))
        for k in range(found):
            onto(templates, rows[near[k]], channels[neighbourhoods_of[rows[near[k]]]], channels[homes[i]], moved, k)
        lags, fits = np.zeros(1, np.int64), np.full(1, dot(shapes, i * size, moved, 0, size))
        if found > 1 or (found and _distance(energy, energies[near[0]], np.float64(fits[0])) > 0.002 * energy):
            lags, fits = best_lags(shapes[i], moved[:found])
        for k in range(found):
            bounds[k] = _distance(energy, energies[near[k]], np.float64(fits[k]))
        for rank in range(min(found, RIVALS)):
            best = 0
            for k in range(found):
                best = k if bounds[k] < bounds[best] else best
            if bounds[best] > FAR + FAR_SHARE * min(energy, energies[near[best]]):
                break
            lag = lags[best] * (abs(lags[best]) > 1)
            out.rows[i, rank], out.lags[i, rank], out.distances[i, rank] = rows[near[best]], lag, max(bounds[best], 0)
            _delayed(moved, best, lag, out.framed, i * RIVALS + rank, np.zeros(3 * LENGTH, np.float32))
            bounds[best] = np.inf


@inner
def _distance(a: float, b: float, product: float) -> float:
    return min(a, b) + AMPLITUDE_PRECISION - (product + AMPLITUDE_PRECISION) ** 2 / (max(a, b) + AMPLITUDE_PRECISION)


@inner
def _delayed(source: Array, index: int, lag: int, target: Array, at: int, line: Array) -> None:
    """One waveform of ``source``, later by ``lag``, into ``target``. ``line`` is 3 LENGTH zeros, and stays so."""
    width = source.shape[1]
    for row in range(width):
        add_scaled(line, LENGTH, source, (index * width + row) * LENGTH, LENGTH, 1.0)
        interpolate(line, LENGTH + -lag // PHASES, -lag % PHASES, target, (at * width + row) * LENGTH)
        add_scaled(line, LENGTH, line, LENGTH, LENGTH, -1.0)


class Choices(NamedTuple):
    """Of each spike."""

    rows: Array  # the template that it is given to, or -1
    lags: Array  # by which it starts later than it was matched
    sizes: Array  # relative to that template, without the prior's pull
    chances: Array  # (spikes, RIVALS): that it is each rival's
    waveforms: Array  # on that template's site, and in step with it


def choose(
    matches: Array,
    waveforms: Array,
    homes: Array,
    rivals: Rivals,
    templates: Array,
    entries: Array,
    neighbourhoods: Neighbourhoods,
    draws: Array | None = None,
) -> Choices:
    """Give spikes that were matched with one bank, whose sites are ``homes``, to ``templates`` that are its ``rivals``.

    Each goes to the likeliest; or, with times as ``draws``, to one that is drawn by its chance. Only then are a
    unit's spikes a fair sample of its neuron's, where two neurons overlap.
    """
    count = len(matches)
    chances, moved = np.zeros((count, RIVALS)), np.empty_like(waveforms)
    found = Choices(np.full(count, -1), np.zeros(count, np.int64), np.ones(count), chances, moved)
    priors = np.ascontiguousarray(
        np.column_stack([entries[name] for name in ("neighbourhood", "cost", "amplitude_precision", "variation")]),
        float,
    )
    draws = np.zeros(0) if draws is None else np.ascontiguousarray(draws)
    _choose(
        matches,
        waveforms,
        np.ascontiguousarray(homes),
        rivals,
        templates,
        priors,
        neighbourhoods.channels,
        draws,
        found,
    )
    return found


@kernel
def _choose(
    matches: Array,
    waveforms: Array,
    homes: Array,
    rivals: Rivals,
    templates: Array,
    priors: Array,
    channels: Array,
    draws: Array,
    out: Choices,
) -> None:
    width, size, framed = channels.shape[1], channels.shape[1] * LENGTH, rivals.framed
    slopes, energies = np.empty_like(framed), np.empty((len(framed), RIVALS, 2))
    work, line = np.empty((2, width, LENGTH), np.float32), np.zeros(3 * LENGTH, np.float32)
    for entry in range(len(framed)):
        for rank in range(RIVALS):
            if rivals.rows[entry, rank] >= 0:
                at = (entry * RIVALS + rank) * size
                _delayed(framed[entry], rank, -2, slopes, entry * RIVALS + rank, line)
                _delayed(framed[entry], rank, 2, work, 0, line)
                add_scaled(slopes, at, work, 0, size, -1.0)
                energies[entry, rank, 0] = dot(framed, at, framed, at, size) + 1e-6
                energies[entry, rank, 1] = dot(slopes, at, slopes, at, size) + 1e-6
    products = np.empty(RIVALS)
    for i in range(len(matches)):
        entry, chances, count, best, worth = matches[i].unit, out.chances[i], 0, 0, False
        variance = NOISE_VARIANCE + priors[max(rivals.rows[entry, 0], 0), 3] / VARYING_AXES if len(priors) else 1.0
        while count < RIVALS and rivals.rows[entry, count] >= 0:
            at, prior = (entry * RIVALS + count) * size, priors[rivals.rows[entry, count]]
            mean, amplitude_precision = (
                (1.0, prior[2]) if count else (1.0 * matches[i].mean, 1.0 * matches[i].amplitude_precision)
            )
            products[count] = dot(waveforms, i * size, framed, at, size)
            gain = (products[count] + amplitude_precision * mean) ** 2 / (
                energies[entry, count, 0] + amplitude_precision
            )
            gain += (
                dot(waveforms, i * size, slopes, at, size) ** 2 / energies[entry, count, 1]
                - amplitude_precision * mean**2
            )
            chances[count] = gain / (2 * variance) - prior[1]
            worth |= gain / 2 > prior[1] - BENEFIT and products[count] > SMALLEST * mean**2 * energies[entry, count, 0]
            best, count = count if chances[count] > chances[best] else best, count + 1
        if not worth:
            continue
        top, whole = chances[best], 0.0
        for rank in range(count):
            chances[rank] = math.exp(chances[rank] - top)
            whole += chances[rank]
        left = dither(draws[i]) if len(draws) else -1.0
        for rank in range(count):
            chances[rank] /= whole
            best, left = rank if 0 <= left < chances[rank] else best, left - chances[rank]
        row, lag, amplitude = (
            rivals.rows[entry, best],
            rivals.lags[entry, best],
            products[best] / energies[entry, best, 0],
        )
        out.rows[i], out.lags[i], out.sizes[i], neighbourhood = row, lag, amplitude, int(priors[row, 0])
        onto(waveforms, i, channels[homes[entry]], channels[homes[entry]], out.waveforms, i)
        if lag or neighbourhood != homes[entry]:  # only what it differs by is moved, so that its edges stay whole
            add_scaled(out.waveforms, i * size, framed, (entry * RIVALS + best) * size, size, -amplitude)
            onto(out.waveforms, i, channels[homes[entry]], channels[neighbourhood], work, 0)
            _delayed(work, 0, -lag, out.waveforms, i, line)
            add_scaled(out.waveforms, i * size, templates, row * size, size, amplitude)
