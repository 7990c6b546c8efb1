"""The units that each unit is worth comparing with. Its rival is the one with which most spikes are confused."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import ndtr

from .._kernels import Array
from ..learning.update.e_step import NOISE_VARIANCE
from ..learning.update.rivals import FAR_ENERGY, FAR_SHARE, Templates, find_rivals
from ..presets.adaptive import Adaptive
from .clouds import Cloud
from .run import SortedRun


class Partner(NamedTuple):
    row: int  # in the result's table of units
    separation: float  # in noise levels; infinite if the two are too far apart ever to be confused


def partners_of(run: SortedRun, clouds: list[Cloud | None], most: int) -> list[list[Partner]]:
    """For each unit: those that it can be confused with, the rival first; then the nearest others on its channels."""
    distances, energies = _distances_of_means(clouds, len(run.names))
    if run.model and run.model.settings.preset == "adaptive":
        separations = _separations_of_templates(run)
    else:
        is_near = distances**2 < FAR_ENERGY + FAR_SHARE * np.minimum.outer(energies, energies)
        separations = np.where(is_near, distances, np.inf)
    confused = expected_confusion(separations, np.array([len(train) for train in run.trains]))
    found = []
    for own in range(len(clouds)):
        is_far = np.isinf(separations[own])
        order = np.lexsort((distances[own], -confused[own], is_far))[:most]
        rows = [row for row in order.tolist() if not is_far[row] or np.isfinite(distances[own, row])]
        found.append([Partner(row, float(separations[own, row])) for row in rows])
    return found


def expected_confusion(separations: Array, counts: Array) -> Array:
    """(units, units): the spikes of either that go to the other, if each spike goes to the likelier of two Gaussians.

    With d for their distance in standard deviations, and n and m for their counts, that is
    n Φ(−d/2 − ln(n/m)/d) + m Φ(−d/2 + ln(n/m)/d).
    """
    counts = np.maximum(counts, 1)
    distances = np.maximum(separations / np.sqrt(NOISE_VARIANCE), 1e-6)
    log_odds = np.log(counts[:, None] / counts)
    lost = counts[:, None] * ndtr(-distances / 2 - log_odds / distances)
    return lost + lost.T


def _separations_of_templates(run: SortedRun) -> Array:
    """(units, units), as the learner measures them: whitened, at the best lag, and with some freedom of size."""
    assert run.model
    row_of = {unit_id: row for row, unit_id in enumerate(run.result.units["unit_id"].tolist())}
    separations = np.full((len(row_of), len(row_of)), np.inf)
    for group, engine in enumerate(run.model.engines):
        assert isinstance(engine, Adaptive)
        units = engine.learner.units
        ids = run.model.unit_ids(group, units.reported_ids()[units.slots])
        rows = np.full(len(units.rows), -1)  # of each slot
        rows[units.slots] = [row_of.get(unit_id, -1) for unit_id in ids.tolist()]
        templates = Templates.of(units.arrays.templates, units.rows)
        returned = np.flatnonzero(rows >= 0)
        for unit in units.at(returned):
            row = rows[unit.slot]
            own = Templates.one(unit.template, unit.neighbourhood)
            rivals = find_rivals(own, templates, returned[rows[returned] != row], engine.learner.neighbourhoods)
            is_found = rivals.rows >= 0
            np.minimum.at(separations[row], rows[rivals.rows[is_found]], np.sqrt(rivals.distances[is_found]))
    return np.minimum(separations, separations.T)


def _distances_of_means(clouds: list[Cloud | None], num_channels: int) -> tuple[Array, Array]:
    """(units, units) between the means of their features, or infinite without a common channel; and their energies."""
    rows, columns, values = [], [], []
    for row, cloud in enumerate(clouds):
        if cloud is None or not len(cloud.features):
            continue
        mean = cloud.features.mean(axis=0, dtype=np.float64)
        places = cloud.channels[: len(mean), None] + num_channels * np.arange(mean.shape[1])
        rows.append(np.full(mean.size, row))
        columns.append(places.ravel())
        values.append(mean.ravel())
    products = np.zeros((len(clouds), len(clouds)))
    if values:
        shape = len(clouds), max(own.max() for own in columns) + 1
        means = csr_matrix((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape)
        products = (means @ means.T).toarray()
    energies = products.diagonal()
    distances = np.sqrt(np.maximum(energies[:, None] + energies - 2 * products, 0))
    distances[products == 0] = np.inf
    np.fill_diagonal(distances, np.inf)
    return distances, energies
