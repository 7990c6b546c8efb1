"""Tissue that sways with the heartbeat and breath, too fast for the track to follow.

A neuron then has a template for each stretch of the sway. Spikes that come at nearly the same time share one
displacement, which shows where in the sway each template lies. Two that fit once that is undone are one neuron's.
"""

import numpy as np

from ..._kernels import Array, kernel
from ...matching.shapes import best_lags, energy
from .. import memory
from ..features import features_of
from ..identity import SIZE_WEIGHT, course_distance
from ..transform import WhiteningTransform
from ..units import Unit
from .jumps import FEWEST_UNITS
from .shifting import carried

AT_ONCE_S, ALIKE_UM = 0.012, 300.0  # the tissue moves little within this time, and alike within this distance
SPREAD_UM = 1.5  # between two such spikes' displacements, beyond what the noise adds
PRIOR_UM = 100.0  # it only fixes the origin
OVERLAP_S = 2e-3  # closer spikes disturb each other's fit
#: The tissue sways if the places explain this many times what they would of noise, and spread over these µm.
LEAST_EVIDENCE, LEAST_SWAY_UM = 8.0, 1.0
#: Places come out too close, since a spike that lies far from one template goes to the next. So a step between two
#: may be these times as long, and is off by up to half the places' spread or these µm.
STRETCH, MOST_ERROR_UM, TRIES = (0.8, 3.2), 4.0, 9
SLACK_UM, FARTHEST_UM = 12.0, 40.0  # between two templates' centres: beyond what their places explain, and in all
#: Shares of the energy: that may be left between two templates of a neuron; and of their difference, that may be left.
MOST_MISFIT, SAME_COURSE, MOST_LEFT = 0.07, 0.05, 0.4


def alike_but_for_sway(units: list[Unit], places: Array, transform: WhiteningTransform) -> list[tuple[Unit, Unit]]:
    """Pairs of differently named units that differ only by the sway, the likest first."""
    error = min(places.std() / 2, MOST_ERROR_UM)
    centres, names = np.array([_centre(unit, transform) for unit in units]), np.array([unit.name for unit in units])
    apart, steps = centres - centres[:, None], places - places[:, None]
    close, along = np.linalg.norm(apart, axis=2) < FARTHEST_UM, apart[..., transform.carrier.axis]
    along -= np.sign(steps) * np.clip(along * np.sign(steps), 0, STRETCH[1] * np.abs(steps) + error)
    close &= (np.linalg.norm(apart, axis=2) < SLACK_UM) & (names != names[:, None])
    found = []
    for i, j in np.argwhere(np.triu(close)).tolist():
        a, b = units[i], units[j]
        if (
            course_distance(a.template, transform.neighbourhoods.moved(b.template, b.neighbourhood, a.neighbourhood))
            < SAME_COURSE
        ):
            low, high = sorted(steps[i, j] * factor for factor in STRETCH)
            still, *moved = _misfits(a, b, np.r_[0, np.linspace(low - error, high + error, TRIES)], transform)
            found += [(min(moved), i, j)] * int(min(moved) < min(MOST_MISFIT, MOST_LEFT * still))
    return [(units[i], units[j]) for _, i, j in sorted(found)]


def _centre(unit: Unit, transform: WhiteningTransform) -> Array:
    weights = np.square(unit.template).sum(axis=1) ** 2
    return (
        weights
        @ transform.neighbourhoods.locations[transform.neighbourhoods.channels[unit.neighbourhood]]
        / (weights.sum() + 1e-9)
    )


def _offsets_of(unit: Unit, transform: WhiteningTransform) -> tuple[Array, float]:
    """How far along the probe each spike that it remembers lies from its template, in µm; and the variance of that."""
    homes = np.full(2, unit.neighbourhood)
    up, down = carried(transform.carrier, np.array([unit.template] * 2), homes, homes, np.array([2.0, -2.0]))
    changes = np.array([unit.template, np.gradient(unit.template, axis=1), (up - down) / 4])
    axes = features_of(unit.components @ changes).reshape(3, -1)
    axes, sizes = np.linalg.qr(axes.T)  # a change of size or of timing is no displacement
    slope = float(sizes[2, 2]) + 1e-9
    return memory.deviations(unit).reshape(unit.remembered, -1) @ (axes[:, 2] / slope), 1 / slope**2


def differ_by_a_shift(unit: Unit, second: Array, transform: WhiteningTransform) -> bool:
    """Whether two groups of spikes, given their chances to be the ``second``'s, are one waveform at two places."""
    (offsets, variance), weights = (
        _offsets_of(unit, transform),
        second / second.sum() - (1 - second) / (1 - second).sum(),
    )
    gap = np.einsum("s,scf->cf", weights, memory.deviations(unit))
    return bool((weights @ offsets) ** 2 / variance > (np.square(gap).sum() - gap.size * weights @ weights) / 2)


def places_of(units: list[Unit], transform: WhiteningTransform) -> Array | None:
    """The displacement in µm at which each unit's template holds; or None, if the tissue does not sway."""
    if len(units) < FEWEST_UNITS:
        return None
    offsets, variances = zip(*(_offsets_of(unit, transform) for unit in units))
    owners = np.repeat(np.arange(len(units)), [unit.remembered for unit in units])
    times, depths = (
        np.concatenate([unit.notes["time"] for unit in units]),
        transform.neighbourhoods.locations[:, transform.carrier.axis],
    )
    order, noise = np.argsort(times, kind="stable"), np.array(variances) + SPREAD_UM**2 / 2
    values = np.concatenate([own - own.mean() for own in offsets])[order].astype(np.float64)
    weights, gaps = _pair_sums(times[order], owners[order], values, depths[[u.peak_channel for u in units]], noise)
    totals = weights.sum(axis=1)
    if np.square(gaps).sum() < LEAST_SWAY_UM**2 * np.square(totals).sum() / 100:  # which saves solving
        return None
    places = np.linalg.solve(np.diag(totals + 1 / PRIOR_UM**2) - weights, gaps)
    sways = places @ gaps > LEAST_EVIDENCE * len(units) and places**2 @ totals > LEAST_SWAY_UM**2 * totals.sum()
    return places if sways else None


@kernel
def _pair_sums(times: Array, owners: Array, offsets: Array, depths: Array, noise: Array) -> tuple[Array, Array]:
    """Over the spikes that come at once: each two units' weight, and each unit's weighted distance from the others."""
    weights, gaps = np.zeros((len(depths), len(depths))), np.zeros(len(depths))
    for i in range(len(times)):
        for j in range(i + 1, len(times)):
            a, b, lag = owners[i], owners[j], times[j] - times[i]
            if lag > AT_ONCE_S:
                break
            if a != b and abs(depths[a] - depths[b]) < ALIKE_UM and lag > OVERLAP_S:
                weight = 1 / (noise[a] + noise[b])
                weights[a, b] = weights[b, a] = weights[a, b] + weight
                gaps[a] += weight * (offsets[j] - offsets[i])
                gaps[b] -= weight * (offsets[j] - offsets[i])
    return weights, gaps


def _misfits(a: Unit, b: Unit, shifts: Array, transform: WhiteningTransform) -> Array:
    """For each of ``shifts`` from the first to the second, once each has gone half way: as a share of the energy."""
    count = len(shifts)
    first, second = (
        carried(
            transform.carrier,
            np.array([u.template] * count),
            np.full(count, u.neighbourhood),
            np.full(count, a.neighbourhood),
            steps,
        )
        for u, steps in ((a, shifts / 2), (b, -shifts / 2))
    )
    fits = np.array([best_lags(one, other[None])[1][0] for one, other in zip(first, second)])
    sizes = (energy(first) - a.error).clip(1), (energy(second) - b.error).clip(1)
    return 1 - fits.clip(0) ** 2 / (sizes[0] * sizes[1]) + SIZE_WEIGHT * np.log(sizes[0] / sizes[1]) ** 2 / 4
