"""A bank's templates, laid out for the kernels."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Array, dot, empty, inner, item, kernel, lean_kernel
from .shapes import AMPLITUDE_PRECISION, LENGTH, PHASES, REACH, interpolate
from .tails import RING, in_lines

STRIDE = 208  # columns of the matcher's residual; not a power of two, which would crowd the cache
#: The screen correlates at most this many of a template's largest samples.
SCREEN_TAPS = 48
#: It stops once they hold this share of the energy.
SCREEN_SHARE = 0.85
#: The coarse screen, which comes first, uses this many. They hold about half of it.
COARSE_TAPS = 8
#: A match has at least this amplitude, times the square of the prior's mean.
LOWEST_AMPLITUDE = 0.55
#: A spike is located in time on at least this many of its channels.
PROBED_ROWS = 12
#: They hold at least this share of its energy.
PROBED_SHARE = 0.95
#: Its misfit is measured on this many of its largest channels.
CORE_CHANNELS = 4
#: Two templates overlap if the cosine of their profiles over the channels is above this.
TOUCHING = 0.08
#: Above this, each is tried in the other's place.
RIVALRY = 0.3
FIGURES = np.dtype(
    [
        ("cost", "f4"),  # that a spike must gain
        ("energy", "f4"),
        ("amplitude_precision", "f4"),
        ("shrinkage", "f4"),
        ("variation", "f4"),
        ("coarse", "f4"),  # what the coarse screen shows of a spike, for each unit of its product with the template
        ("screen", "f4"),  # likewise
        ("width", "i4"),  # rows from here on are empty
        ("probed", "i4"),  # the first rows, on which a spike is located
        ("probed_share", "f4"),  # of the energy
        ("taps", "i4"),
        ("first_rival", "i4"),
        ("last_rival", "i4"),  # exclusive
        ("tail", "i4"),  # a row of the tails, or -1
        ("core", "i4", CORE_CHANNELS),
    ]
)
TAP = np.dtype([("offset", "u4"), ("weight", "f4")])


class Table(NamedTuple):
    shapes: Array  # (units, PHASES, width, LENGTH): each template, delayed by each part of a sample
    energies: Array  # (units, PHASES)
    channels: Array  # (units, width)
    figures: Array  # (units,): FIGURES
    taps: Array  # (units × SCREEN_TAPS,): TAP, largest first; offsets into the flat residual, weights of unit norm
    rivals: Array  # each unit's, end to end
    touching: Array  # (units, units): the cosine of two profiles in 255ths, or 0 if it is under TOUCHING
    tails: Array  # (tails, PHASES, width, RING): the columns after some templates, delayed likewise

    @classmethod
    def of(
        cls, templates: Array, channels: Array, entries: Array, tails: Mapping[int, Array], touching: Array
    ) -> "Table":
        """For ``templates`` (units, width, LENGTH) on ``channels`` (units, width); the rest is as in a Bank."""
        count, width = channels.shape
        channels = np.ascontiguousarray(channels, np.int64)
        templates = np.ascontiguousarray(templates, np.float32)
        figures = np.zeros(count, FIGURES)
        figures["cost"] = entries["cost"]
        figures["shrinkage"] = entries["shrinkage"]
        figures["variation"] = entries["variation"]
        figures["amplitude_precision"] = np.where(
            entries["amplitude_precision"] > 0, entries["amplitude_precision"], AMPLITUDE_PRECISION
        )
        taps = np.zeros(count * SCREEN_TAPS, TAP)
        _describe(templates, channels, figures, taps)

        owners, rivals = np.divmod(np.flatnonzero(touching > round(255 * RIVALRY)), max(count, 1))
        is_other = owners != rivals
        owners = owners[is_other]
        rivals = rivals[is_other]
        edges = np.searchsorted(owners, np.arange(count + 1))
        figures["first_rival"] = edges[:-1]
        figures["last_rival"] = edges[1:]

        shapes = empty(count, PHASES, width, LENGTH)
        by_phase = np.empty((count, PHASES), np.float32)
        lines = np.zeros((count * width, LENGTH + 2 * REACH), np.float32)
        lines[:, REACH : REACH + LENGTH] = templates.reshape(-1, LENGTH)
        figures["tail"] = -1
        later = empty(len(tails), PHASES, width, RING)
        if tails:
            pieces = in_lines(tails, templates)
            long = np.array(list(tails))
            figures["tail"][long] = np.arange(len(tails))
            lines.reshape(count, width, -1)[long, :, -REACH:] = pieces[:, :, 0, REACH : 2 * REACH]
            _delay(pieces.reshape(-1, lines.shape[1]), later.reshape(len(tails), PHASES, -1, LENGTH), by_phase)
        _delay(lines, shapes, by_phase)
        return cls(shapes, by_phase, channels, figures, taps, rivals.astype(np.uint32), touching, later)


def touching_of(templates: Array, channels: Array) -> Array:
    """A Table's ``touching``, for ``templates`` (units, width, LENGTH) on their ``channels``."""
    templates = np.ascontiguousarray(templates, np.float32)
    by_row = np.einsum("uct,uct->uc", templates, templates)
    count = len(channels)
    energies = by_row.sum(axis=1, keepdims=True) + np.float32(1e-6)
    touching = np.zeros((count, count), np.uint8)
    ends = np.sort(channels, axis=1)[:, [0, -1]]
    profiles = np.zeros((count, channels.max(initial=0) + 1), np.float32)
    profiles[np.arange(count)[:, None], channels] = np.sqrt(by_row / energies)
    _compare(profiles, channels, np.ascontiguousarray(ends), touching)
    return touching


@kernel
def _describe(templates: Array, channels: Array, figures: Array, taps: Array) -> None:
    """Fill in the ``taps``, and the ``figures`` that follow from the templates. Each unit's depend on no other's."""
    count, width, _ = templates.shape
    sizes = np.empty(width * LENGTH, np.float32)
    largest = np.empty(SCREEN_TAPS, np.int64)
    for unit in range(count):
        _describe_rows(templates[unit], channels[unit], figures[unit], sizes[:width], largest)
        _choose_taps(templates[unit], channels[unit], figures[unit], taps[unit * SCREEN_TAPS :], sizes, largest)


@inner
def _describe_rows(template: Array, channels: Array, figures: Any, energies: Array, largest: Array) -> None:
    """``energies`` and ``largest`` are room to work in."""
    width = len(template)
    figures.energy = 1e-6
    figures.width = width
    for row in range(width):
        energies[row] = dot(template, row * LENGTH, template, row * LENGTH, LENGTH)
        figures.energy += energies[row]
        if energies[row] > 0:
            figures.width = row + 1

    figures.probed_share = 0
    for row in range(figures.width):
        figures.probed = row + 1
        figures.probed_share += energies[row] / figures.energy
        if figures.probed >= PROBED_ROWS and figures.probed_share >= PROBED_SHARE:
            break

    num_core = min(width, CORE_CHANNELS)
    _find_largest(energies, largest[:num_core])
    for rank in range(num_core):
        figures.core[rank] = channels[largest[rank]]


@inner
def _choose_taps(template: Array, channels: Array, figures: Any, taps: Array, sizes: Array, largest: Array) -> None:
    """Choose a screen's samples, and note how many they are and what they show. The last two are room to work in."""
    for i in range(len(sizes)):
        sizes[i] = abs(item(template, i))
    kept = min(SCREEN_TAPS, len(sizes))
    _find_largest(sizes, largest[:kept])

    held = 0.0
    coarsely_held = 0.0
    for tap in range(kept):
        held += sizes[largest[tap]] * sizes[largest[tap]]
        figures.taps = tap + 1
        if figures.taps == COARSE_TAPS:
            coarsely_held = held
        if figures.taps >= COARSE_TAPS and figures.taps % 4 == 0 and held >= SCREEN_SHARE * figures.energy:
            break
    norm = math.sqrt(held) + 1e-6
    figures.screen = norm / figures.energy
    figures.coarse = coarsely_held / norm / figures.energy
    for tap in range(kept):
        taps[tap].offset = channels[largest[tap] // LENGTH] * STRIDE + largest[tap] % LENGTH
        taps[tap].weight = item(template, largest[tap]) / norm


@inner
def _find_largest(values: Array, largest: Array) -> None:
    """Fill ``largest`` with the indices of that many of the ``values``, the largest first."""
    for i in range(len(values)):
        if i >= len(largest) and values[i] <= values[largest[-1]]:
            continue
        rank = min(i, len(largest) - 1)
        while rank > 0 and values[largest[rank - 1]] < values[i]:
            largest[rank] = largest[rank - 1]
            rank -= 1
        largest[rank] = i


@lean_kernel
def _compare(profiles: Array, channels: Array, ends: Array, touching: Array) -> None:
    """Fill ``touching``. ``ends`` are each unit's lowest and highest channel."""
    count, width = channels.shape
    for a in range(count):
        for b in range(a):
            if item(ends, 2 * a) <= item(ends, 2 * b + 1) and item(ends, 2 * b) <= item(ends, 2 * a + 1):
                cosine = np.float32(0)
                for row in range(a * width, (a + 1) * width):
                    c = item(channels, row)
                    cosine += item(profiles, a * profiles.shape[1] + c) * item(profiles, b * profiles.shape[1] + c)
                if cosine > TOUCHING:
                    touching[a, b] = touching[b, a] = int(255 * cosine)
        touching[a, a] = 255


@lean_kernel
def _delay(lines: Array, shapes: Array, energies: Array) -> None:
    """Fill ``shapes`` and their ``energies`` from the templates' rows, which have REACH more columns on each side."""
    count, _, width, _ = shapes.shape
    for unit in range(count):
        for phase in range(PHASES):
            at = (unit * PHASES + phase) * width * LENGTH
            for row in range(width):
                start = (unit * width + row) * lines.shape[1] + REACH + -phase // PHASES
                interpolate(lines, start, -phase % PHASES, shapes, at + row * LENGTH)
            energies[unit, phase] = dot(shapes, at, shapes, at, width * LENGTH)
