"""A template's rivals are the few templates that it could be taken for."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels import Array, add_scaled, dot, empty, inner, kernel
from ..._kernels.threads import THREAD_UNITS, share_rows
from ...matching.shapes import AMPLITUDE_PRECISION, LENGTH, PHASES, Neighbourhoods, best_lags, interpolate, onto

MAX_RIVALS = 4
#: Templates at a larger squared distance than this are never confused.
FAR_ENERGY = 50.0
#: This share of the smaller one's energy is added to that.
FAR_SHARE = 0.2
#: A lone rival that differs by less than this share of the energy is the same template, and needs no search for a lag.
SAME_SHARE = 0.002


class Rivals(NamedTuple):
    """For each of some shapes, the nearest templates, the nearest first."""

    rows: Array  # (shapes, MAX_RIVALS): of the templates, or -1
    lags: Array  # the shape, advanced by this, lines up with the template
    distances: Array  # squared, once the larger may shrink as far as the amplitude prior lets it
    aligned: Array  # (shapes, MAX_RIVALS, width, LENGTH): the template, on the shape's channels and in step with it


class Templates(NamedTuple):
    """Waveforms that lie on different channels."""

    values: Array  # (count, width, LENGTH)
    neighbourhoods: Array  # (count,)

    @classmethod
    def of(cls, values: Array, rows: Array) -> "Templates":
        """``rows`` are a bank's entries, or the rows of a table of units."""
        return cls(np.ascontiguousarray(values), np.ascontiguousarray(rows["neighbourhood"]))

    @classmethod
    def one(cls, values: Array, neighbourhood: int) -> "Templates":
        return cls(np.ascontiguousarray(values[None]), np.array([neighbourhood]))


def find_rivals(
    shapes: Templates, templates: Templates, rows: Array, neighbourhoods: Neighbourhoods, threads: int = 1
) -> Rivals:
    """The rivals of each of ``shapes``, among these ``rows`` of ``templates``."""
    size = len(shapes.values), MAX_RIVALS
    rivals = Rivals(
        rows=np.full(size, -1),
        lags=np.zeros(size, np.int64),
        distances=np.full(size, np.inf),
        aligned=empty(*size, *templates.values.shape[1:]),
    )

    def find(some: slice) -> None:
        own_shapes = Templates(shapes.values[some], shapes.neighbourhoods[some])
        own = Rivals(*(column[some] for column in rivals))
        _find_rivals(own_shapes, templates, rows, neighbourhoods.channels, len(neighbourhoods.nearest), own)

    share_rows(find, len(shapes.values), threads, THREAD_UNITS)
    return rivals


@kernel
def _find_rivals(
    shapes: Templates, templates: Templates, rows: Array, channels: Array, num_channels: int, out: Rivals
) -> None:
    width = channels.shape[1]
    size = width * LENGTH
    # Of each of the rows, worked out when first needed.
    norms = np.empty((len(rows), width))
    energies = np.zeros(len(rows))
    # Of the present shape.
    profile = np.zeros(num_channels)  # its norm on each channel
    candidates = np.empty(len(rows), np.int64)  # indices into ``rows``
    distances = np.empty(len(rows))
    moved = np.zeros((2 * MAX_RIVALS, width, LENGTH), np.float32)  # the candidates, on its channels
    line = np.zeros(3 * LENGTH, np.float32)

    for i in range(len(shapes.values)):
        own_channels = channels[shapes.neighbourhoods[i]]
        energy = np.float64(dot(shapes.values, i * size, shapes.values, i * size, size))
        for row in range(width):
            at = i * size + row * LENGTH
            profile[own_channels[row]] = 1e-9 + math.sqrt(dot(shapes.values, at, shapes.values, at, LENGTH))

        # Two profiles bound the product at any lag. List the templates that may be near, by that bound.
        count = 0
        for j in range(len(rows)):
            neighbourhood = templates.neighbourhoods[rows[j]]
            if not profile[channels[neighbourhood, 0]]:
                continue
            if not energies[j]:
                for row in range(width):
                    at = rows[j] * size + row * LENGTH
                    norms[j, row] = math.sqrt(dot(templates.values, at, templates.values, at, LENGTH))
                    energies[j] += norms[j, row] ** 2
            largest_product = 0.0
            for row in range(width):
                largest_product += profile[channels[neighbourhood, row]] * norms[j, row]
            bound = _distance(energy, energies[j], largest_product)
            if largest_product and bound < FAR_ENERGY + FAR_SHARE * min(energy, energies[j]):
                _insert_sorted(candidates, distances, count, j, bound)
                count += 1
        for channel in own_channels:
            profile[channel] = 0

        # Measure the first of those.
        count = min(count, len(moved))
        for k in range(count):
            row = rows[candidates[k]]
            onto(templates.values, row, channels[templates.neighbourhoods[row]], own_channels, moved, k)
        lags = np.zeros(1, np.int64)
        products = np.full(1, dot(shapes.values, i * size, moved, 0, size))
        if count > 1 or (
            count and _distance(energy, energies[candidates[0]], np.float64(products[0])) > SAME_SHARE * energy
        ):
            lags, products = best_lags(shapes.values[i], moved[:count])
        for k in range(count):
            distances[k] = _distance(energy, energies[candidates[k]], np.float64(products[k]))

        # Keep the nearest.
        for rank in range(min(count, MAX_RIVALS)):
            best = 0
            for k in range(count):
                if distances[k] < distances[best]:
                    best = k
            if distances[best] > FAR_ENERGY + FAR_SHARE * min(energy, energies[candidates[best]]):
                break
            lag = lags[best] if abs(lags[best]) > 1 else 0
            out.rows[i, rank] = rows[candidates[best]]
            out.lags[i, rank] = lag
            out.distances[i, rank] = max(distances[best], 0)
            write_delayed(moved, best, lag, out.aligned, i * MAX_RIVALS + rank, line)
            distances[best] = np.inf


@inner
def _insert_sorted(items: Array, keys: Array, count: int, item: int, key: float) -> None:
    at = count
    while at and keys[at - 1] > key:
        items[at] = items[at - 1]
        keys[at] = keys[at - 1]
        at -= 1
    items[at] = item
    keys[at] = key


@inner
def _distance(a: float, b: float, product: float) -> float:
    """Between templates of the energies ``a`` and ``b``."""
    return min(a, b) + AMPLITUDE_PRECISION - (product + AMPLITUDE_PRECISION) ** 2 / (max(a, b) + AMPLITUDE_PRECISION)


@inner
def write_delayed(source: Array, index: int, lag: int, target: Array, at: int, line: Array) -> None:
    """target[at] = source[index], later by ``lag``. ``line`` is 3 LENGTH zeros, and stays so."""
    width = source.shape[1]
    for row in range(width):
        add_scaled(line, LENGTH, source, (index * width + row) * LENGTH, LENGTH, 1.0)
        interpolate(line, LENGTH + -lag // PHASES, -lag % PHASES, target, (at * width + row) * LENGTH)
        add_scaled(line, LENGTH, line, LENGTH, LENGTH, -1.0)
