"""Between the units and the track: their new spikes measure the motion, and the motion moves them all."""

import numpy as np

from ..._kernels import Array, kernel
from ...matching.shapes import LENGTH
from ..templates import centre_on_peak, reframe
from ..transform import WhiteningTransform
from ..units import Units
from .shifting import carried, neighbourhood_after
from .tracking import Track

DOUBT_SHARE = 0.1  # of a carried template's error that lies along its slope, and so passes for motion
NEIGHBOURHOOD_STEP_UM = 12.0  # after a larger step, the old site may no longer hold the peak


def measure(
    track: Track, units: Units, slots: Array, means: Array, counts: Array, transform: WhiteningTransform
) -> None:
    """Correct the track by the ``means`` of so many new spikes of the units in ``slots``."""
    rows, templates = units.rows[slots], units.arrays.templates[slots]
    homes = np.ascontiguousarray(rows["neighbourhood"])
    up, down = (carried(transform.carrier, templates, homes, homes, np.full(len(slots), step)) for step in (0.5, -0.5))
    offsets, energies = _offsets(means, templates, up - down)
    noise = 1 / counts + 1 / rows["support"] + DOUBT_SHARE * rows["doubt"]
    track.observe(rows["peak_channel"], offsets + rows["made_shift"] - rows["shift"], noise / energies)


def place(track: Track, units: Units, transform: WhiteningTransform, displacement: Array) -> None:
    """Move every unit, silent or not, to this ``displacement`` at the knots. Their templates have yet to follow."""
    steps, track.placed = track.at(units.column("peak_channel"), displacement - track.placed), displacement
    units.rows["shift"][units.slots] += steps
    for unit, step in zip(units.at(units.slots[far := np.abs(steps) > NEIGHBOURHOOD_STEP_UM]), steps[far]):
        reframe(
            unit,
            neighbourhood_after(transform.neighbourhoods, unit.peak_channel, step, transform.carrier.axis),
            0,
            transform,
        )
        centre_on_peak(unit, transform)


@kernel
def _offsets(means: Array, templates: Array, slopes: Array) -> tuple[Array, Array]:
    """How far each unit's mean spike lies along its template's slope, in µm; and the energy of that slope.

    A change of size or of timing is no evidence of motion, so both are taken out of the slope first.
    """
    offsets, energies = np.zeros(len(means)), np.zeros(len(means))
    for unit in range(len(means)):
        sums = np.zeros((4, 3))  # products of template, its rate of change, slope and residual with the first three
        for row in range(means.shape[1]):
            for t in range(1, LENGTH - 1):
                value = templates[unit, row, t]
                rate = templates[unit, row, t + 1] - templates[unit, row, t - 1]
                values = (value, rate, slopes[unit, row, t], means[unit, row, t] - value)
                for i in range(4):
                    for j in range(3):
                        sums[i, j] += values[i] * values[j]
        energy, product = sums[2, 2], sums[3, 2]
        for i in range(2):
            energy -= sums[2, i] ** 2 / (sums[i, i] + 1e-9)
            product -= sums[2, i] * sums[3, i] / (sums[i, i] + 1e-9)
        energies[unit] = max(energy, 1e-9)
        offsets[unit] = product / energies[unit]
    return offsets, energies
