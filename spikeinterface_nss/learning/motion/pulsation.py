"""Tissue that pulsates with the heartbeat and breath, too fast for the tracker to follow.

A neuron then has a template for each phase of the pulsation. Spikes that come at nearly the same time share one
displacement, which shows at what position each template holds. Two that fit once that is undone are one neuron's.
"""

import numpy as np

from ..._kernels import Array, kernel
from ...matching.shapes import best_lags, energy
from ..model import memory
from ..model.distances import course_distance, shape_and_size_distance
from ..model.features import features_of
from ..transform import WhiteningTransform
from ..units import Unit
from .jumps import MIN_UNITS
from .shifting import shift_waveforms

# The positions of the templates.
#: The tissue moves little within this time.
SIMULTANEOUS_S = 0.012
#: It moves alike within this distance.
RIGID_UM = 300.0
#: Closer spikes disturb each other's fit.
OVERLAP_S = 2e-3
#: The standard deviation between two such spikes' displacements, beyond what the noise adds.
SPREAD_UM = 1.5
#: The prior on a position. It only fixes the origin.
PRIOR_UM = 100.0
#: The tissue pulsates if the positions explain this many times what they would of noise.
MIN_EVIDENCE = 8.0
#: They must also spread over this much.
MIN_PULSATION_UM = 1.0

# Whether two templates are one neuron's.
#: Positions come out too close, since a spike far from one template goes to the next. A step may be this much longer.
MAX_STRETCH = 3.2
#: It is at least this share of what was measured.
MIN_STRETCH = 0.8
#: It is also off by half the positions' spread, and at most by this.
MAX_ERROR_UM = 4.0
#: This many steps are tried within those bounds.
NUM_STEPS = 9
#: The two templates' centres lie within this.
MAX_APART_UM = 40.0
#: They lie within this, beyond what their positions explain.
MAX_UNEXPLAINED_UM = 12.0
#: Their courses in time differ by under this share of the energy.
MAX_COURSE_DISTANCE = 0.05
#: The best step leaves under this share of the energy between them.
MAX_MISFIT = 0.07
#: It also leaves under this share of what they differed by.
MAX_LEFT_SHARE = 0.4


def template_positions(units: list[Unit], transform: WhiteningTransform) -> Array | None:
    """The displacement in µm at which each unit's template holds; or None, if the tissue does not pulsate."""
    if len(units) < MIN_UNITS:
        return None
    offsets_um, variances = zip(*(_spike_offsets(unit, transform) for unit in units))
    times_s = np.concatenate([unit.stored["time_s"] for unit in units])
    order = np.argsort(times_s, kind="stable")
    owners = np.repeat(np.arange(len(units)), [unit.num_stored for unit in units])[order]
    centred_um = np.concatenate([own - own.mean() for own in offsets_um])[order].astype(np.float64)
    depths_um = transform.shift_model.depths_um[[unit.peak_channel for unit in units]]
    weights, gaps = _pair_sums(times_s[order], owners, centred_um, depths_um, np.array(variances) + SPREAD_UM**2 / 2)

    totals = weights.sum(axis=1)
    if np.square(gaps).sum() < MIN_PULSATION_UM**2 * np.square(totals).sum() / 100:  # which saves solving
        return None
    positions_um = np.linalg.solve(np.diag(totals + 1 / PRIOR_UM**2) - weights, gaps)
    is_significant = positions_um @ gaps > MIN_EVIDENCE * len(units)
    is_wide = positions_um**2 @ totals > MIN_PULSATION_UM**2 * totals.sum()
    return positions_um if is_significant and is_wide else None


def alike_but_for_pulsation(
    units: list[Unit], positions_um: Array, transform: WhiteningTransform
) -> list[tuple[Unit, Unit]]:
    """Pairs with different ids that differ only by their ``template_positions``, the most alike first."""
    error_um = min(positions_um.std() / 2, MAX_ERROR_UM)
    steps_um = positions_um - positions_um[:, None]
    ids = np.array([unit.reported_id for unit in units])
    centres = np.array([_centre(unit, transform) for unit in units])
    apart = centres - centres[:, None]
    is_candidate = (np.linalg.norm(apart, axis=2) < MAX_APART_UM) & (ids != ids[:, None])
    along = apart[..., transform.shift_model.axis]
    along -= np.sign(steps_um) * np.clip(along * np.sign(steps_um), 0, MAX_STRETCH * np.abs(steps_um) + error_um)
    is_candidate &= np.linalg.norm(apart, axis=2) < MAX_UNEXPLAINED_UM

    found = []
    for i, j in np.argwhere(np.triu(is_candidate)).tolist():
        first = units[i]
        second = units[j]
        second_template = transform.neighbourhoods.moved(second.template, second.neighbourhood, first.neighbourhood)
        if not course_distance(first.template, second_template) < MAX_COURSE_DISTANCE:
            continue
        low, high = sorted([steps_um[i, j] * MIN_STRETCH, steps_um[i, j] * MAX_STRETCH])
        tried_um = np.linspace(low - error_um, high + error_um, NUM_STEPS)
        unshifted, *shifted = _misfits(first, second, np.r_[0, tried_um], transform)
        if min(shifted) < min(MAX_MISFIT, MAX_LEFT_SHARE * unshifted):
            found.append((min(shifted), i, j))
    return [(units[i], units[j]) for _, i, j in sorted(found)]


def differ_by_a_shift(unit: Unit, second: Array, transform: WhiteningTransform) -> bool:
    """Whether two groups of spikes, given their chances to be the ``second``'s, are one waveform at two positions."""
    offsets_um, variance = _spike_offsets(unit, transform)
    contrast = second / second.sum() - (1 - second) / (1 - second).sum()
    gap = np.einsum("s,scf->cf", contrast, memory.deviations_of(unit))
    gap_energy = np.square(gap).sum() - gap.size * contrast @ contrast
    return bool((contrast @ offsets_um) ** 2 / variance > gap_energy / 2)


def _centre(unit: Unit, transform: WhiteningTransform) -> Array:
    neighbourhoods = transform.neighbourhoods
    weights = np.square(unit.template).sum(axis=1) ** 2
    return weights @ neighbourhoods.locations[neighbourhoods.channels[unit.neighbourhood]] / (weights.sum() + 1e-9)


def _spike_offsets(unit: Unit, transform: WhiteningTransform) -> tuple[Array, float]:
    """How far along the probe each stored spike lies from its template, in µm; and the variance of that."""
    up, down = _shifted(unit, unit.neighbourhood, np.array([2.0, -2.0]), transform)
    changes = np.array([unit.template, np.gradient(unit.template, axis=1), (up - down) / 4])
    axes = features_of(unit.components @ changes).reshape(3, -1)
    axes, sizes = np.linalg.qr(axes.T)  # a change of size or of timing is no displacement
    slope = float(sizes[2, 2]) + 1e-9
    return memory.deviations_of(unit).reshape(unit.num_stored, -1) @ (axes[:, 2] / slope), 1 / slope**2


@kernel
def _pair_sums(
    times_s: Array, owners: Array, offsets_um: Array, depths_um: Array, variances: Array
) -> tuple[Array, Array]:
    """Over the simultaneous spikes: each two units' weight, and each unit's weighted distance from the others."""
    weights = np.zeros((len(depths_um), len(depths_um)))
    gaps = np.zeros(len(depths_um))
    for i in range(len(times_s)):
        for j in range(i + 1, len(times_s)):
            lag_s = times_s[j] - times_s[i]
            if lag_s > SIMULTANEOUS_S:
                break
            a = owners[i]
            b = owners[j]
            if a != b and abs(depths_um[a] - depths_um[b]) < RIGID_UM and lag_s > OVERLAP_S:
                weight = 1 / (variances[a] + variances[b])
                weights[a, b] += weight
                weights[b, a] = weights[a, b]
                gaps[a] += weight * (offsets_um[j] - offsets_um[i])
                gaps[b] -= weight * (offsets_um[j] - offsets_um[i])
    return weights, gaps


def _shifted(unit: Unit, target: int, shifts_um: Array, transform: WhiteningTransform) -> Array:
    """The unit's template after each of the shifts, on a ``target`` neighbourhood."""
    count = len(shifts_um)
    templates = np.array([unit.template] * count)
    sources = np.full(count, unit.neighbourhood)
    return shift_waveforms(transform.shift_model, templates, sources, np.full(count, target), shifts_um)


def _misfits(first: Unit, second: Unit, steps_um: Array, transform: WhiteningTransform) -> Array:
    """For each step from the first to the second, once each has gone half way: as a share of the energy."""
    firsts = _shifted(first, first.neighbourhood, steps_um / 2, transform)
    seconds = _shifted(second, first.neighbourhood, -steps_um / 2, transform)
    products = np.array([best_lags(one, other[None])[1][0] for one, other in zip(firsts, seconds)])
    first_energies = (energy(firsts) - first.noise_energy).clip(1)
    second_energies = (energy(seconds) - second.noise_energy).clip(1)
    return shape_and_size_distance(products.clip(0), first_energies, second_energies)
