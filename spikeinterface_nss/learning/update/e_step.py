"""The E-step: each spike's chance to be that of each rival of the template that matched it."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels import Array, add_scaled, dot, empty, kernel
from ..._kernels.threads import THREAD_SPIKES, share_rows
from ...matching.shapes import LENGTH, Neighbourhoods, onto
from ..model.memory import draw_from_time
from .rivals import MAX_RIVALS, Rivals, write_delayed

#: The noise's variance along the line between two templates. Distant neurons make it more than 1.
NOISE_VARIANCE = 1.15
#: A unit's own variation is taken to lie along this many axes, of which the line to a rival is one.
VARYING_AXES = 3
#: A match is nobody's if it falls short of every rival's cost by more than this.
COST_TOLERANCE = 0.5
#: It is also nobody's if it has under this share of its expected size.
MIN_SIZE = 0.3

_PRIOR = np.dtype([("neighbourhood", "i8"), ("cost", "f8"), ("amplitude_precision", "f8"), ("variation", "f8")])


class Assignments(NamedTuple):
    """Of each spike."""

    rows: Array  # the template that it is given to, or -1
    lags: Array  # by which it starts later than it was matched
    sizes: Array  # relative to that template, without the prior's pull
    chances: Array  # (spikes, MAX_RIVALS): that it is each rival's
    waveforms: Array  # on that template's channels, and in step with it


def assign_spikes(
    matches: Array,
    waveforms: Array,
    matched_neighbourhoods: Array,
    rivals: Rivals,
    templates: Array,
    rows: Array,
    neighbourhoods: Neighbourhoods,
    times_s: Array | None = None,
    threads: int = 1,
    in_place: bool = False,
) -> Assignments:
    """Give spikes that were matched with one bank to the ``templates`` that are the ``rivals`` of its entries.

    ``matched_neighbourhoods`` are those of that bank's entries. ``rows`` describe the ``templates``.
    Each spike goes to the likeliest. Given their ``times_s``, each goes to one that is drawn by its chance: only then
    are a unit's spikes a fair sample of its neuron's, where two neurons overlap. With ``in_place``, the ``waveforms``
    are overwritten.
    """
    count = len(matches)
    out = Assignments(
        rows=np.full(count, -1),
        lags=np.zeros(count, np.int64),
        sizes=np.ones(count),
        chances=np.zeros((count, MAX_RIVALS)),
        waveforms=waveforms if in_place else empty(*waveforms.shape),
    )
    priors = np.empty(len(rows), _PRIOR)
    for name in _PRIOR.names or ():
        priors[name] = rows[name]
    times_s = np.zeros(0) if times_s is None else np.ascontiguousarray(times_s)
    derivatives, energies = _derivatives(rivals)
    channels = neighbourhoods.channels

    def assign(some: slice) -> None:
        spikes = matches[some], waveforms[some], times_s[some]
        own = Assignments(*(column[some] for column in out))
        _assign(*spikes, matched_neighbourhoods, rivals, derivatives, energies, templates, priors, channels, own)

    share_rows(assign, count, threads, THREAD_SPIKES)
    return out


@kernel
def _derivatives(rivals: Rivals) -> tuple[Array, Array]:
    """Each rival's derivative in time; and (entries, MAX_RIVALS, 2), the energies of the rival and of that."""
    aligned = rivals.aligned
    size = aligned.shape[2] * LENGTH
    work = np.empty((1, aligned.shape[2], LENGTH), np.float32)
    line = np.zeros(3 * LENGTH, np.float32)
    derivatives = np.empty_like(aligned)
    energies = np.empty((len(aligned), MAX_RIVALS, 2))
    for entry in range(len(aligned)):
        for rank in range(MAX_RIVALS):
            if rivals.rows[entry, rank] >= 0:
                at = (entry * MAX_RIVALS + rank) * size
                write_delayed(aligned[entry], rank, -2, derivatives, entry * MAX_RIVALS + rank, line)
                write_delayed(aligned[entry], rank, 2, work, 0, line)
                add_scaled(derivatives, at, work, 0, size, -1.0)
                energies[entry, rank, 0] = dot(aligned, at, aligned, at, size) + 1e-6
                energies[entry, rank, 1] = dot(derivatives, at, derivatives, at, size) + 1e-6
    return derivatives, energies


@kernel
def _assign(
    matches: Array,
    waveforms: Array,
    times_s: Array,
    matched_neighbourhoods: Array,
    rivals: Rivals,
    derivatives: Array,
    energies: Array,
    templates: Array,
    priors: Array,
    channels: Array,
    out: Assignments,
) -> None:
    width = channels.shape[1]
    size = width * LENGTH
    work = np.empty((2, width, LENGTH), np.float32)
    line = np.zeros(3 * LENGTH, np.float32)
    products = np.empty(MAX_RIVALS)

    for i in range(len(matches)):
        entry = matches[i].unit
        chances = out.chances[i]
        if rivals.rows[entry, 0] < 0:
            continue
        variance = NOISE_VARIANCE + priors[rivals.rows[entry, 0]].variation / VARYING_AXES

        # The log-probability under each rival, with the size and the timing fitted.
        count = 0
        best = 0
        is_spike = False
        while count < MAX_RIVALS and rivals.rows[entry, count] >= 0:
            at = (entry * MAX_RIVALS + count) * size
            prior = priors[rivals.rows[entry, count]]
            mean = 1.0
            precision = prior.amplitude_precision
            if count == 0:  # the matcher knew how long this unit had rested
                mean = np.float64(matches[i].mean)
                precision = np.float64(matches[i].amplitude_precision)
            products[count] = dot(waveforms, i * size, rivals.aligned, at, size)
            gain = (products[count] + precision * mean) ** 2 / (energies[entry, count, 0] + precision)
            by_timing = dot(waveforms, i * size, derivatives, at, size) ** 2 / energies[entry, count, 1]
            gain += by_timing - precision * mean**2
            chances[count] = gain / (2 * variance) - prior.cost
            is_large = products[count] > MIN_SIZE * mean**2 * energies[entry, count, 0]
            if gain / 2 > prior.cost - COST_TOLERANCE and is_large:
                is_spike = True
            if chances[count] > chances[best]:
                best = count
            count += 1
        if not is_spike:
            continue

        # Turn those into chances, and choose.
        top = chances[best]
        whole = 0.0
        for rank in range(count):
            chances[rank] = math.exp(chances[rank] - top)
            whole += chances[rank]
        draw = draw_from_time(times_s[i]) if len(times_s) else -1.0
        for rank in range(count):
            chances[rank] /= whole
            if 0 <= draw < chances[rank]:
                best = rank
            draw -= chances[rank]
        row = rivals.rows[entry, best]
        lag = rivals.lags[entry, best]
        amplitude = products[best] / energies[entry, best, 0]
        out.rows[i] = row
        out.lags[i] = lag
        out.sizes[i] = amplitude

        # Move the waveform to that template. Only what it differs by is moved, so that its edges stay whole.
        matched_channels = channels[matched_neighbourhoods[entry]]
        onto(waveforms, i, matched_channels, matched_channels, out.waveforms, i)
        if lag or priors[row].neighbourhood != matched_neighbourhoods[entry]:
            add_scaled(out.waveforms, i * size, rivals.aligned, (entry * MAX_RIVALS + best) * size, size, -amplitude)
            onto(out.waveforms, i, matched_channels, channels[priors[row].neighbourhood], work, 0)
            write_delayed(work, 0, -lag, out.waveforms, i, line)
            add_scaled(out.waveforms, i * size, templates, row * size, size, amplitude)
