"""Keeps the neurons that a sort knew from its model, and that were absent from its recording."""

import warnings

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..engine.profiles import groups_of
from ..learning.links.transfer import restore_unit
from ..learning.units import Unit


def restore_absent(model: Model, source: Model, found_ids: Array, taken_ids: Array) -> list[dict[int, list[Unit]]]:
    """Copy them into ``model``, without ids. Gives each group's templates, by the ids that they had in ``source``.

    ``found_ids`` are those of the sort, and ``taken_ids`` those of its curated form.
    """
    ours = {group.key: group for group in groups_of(model)}
    restored: list[dict[int, list[Unit]]] = [{} for _ in model.groups]
    lost_ids = []
    for number, key, learner, _ in groups_of(source):
        if key not in ours or not np.array_equal(
            learner.neighbourhoods.channels, ours[key].learner.neighbourhoods.channels
        ):
            continue
        for owner in learner.units.where(learner.units.column("is_from_model")):
            unit_id = source.unit_id(number, owner.reported_id)
            if unit_id in taken_ids:
                lost_ids += [] if unit_id in found_ids else [unit_id]
                continue
            saved = [owner, *learner.units.where(learner.units.column("owner_id") == owner.reported_id)]
            copies = [copy for unit in saved if (copy := restore_unit(ours[key].learner, learner, unit))]
            for copy in copies:
                copy.unit_id = copy.former_id = copy.owner_id = -1
            if copies:
                restored[ours[key].number][unit_id] = copies
    if lost_ids:
        warnings.warn(
            f"Curation has given the ids {', '.join(map(str, lost_ids))} to new clusters. They were those of neurons "
            "that this recording lacks, which get new ids if they come back. nss link can join them again.",
            stacklevel=4,
        )
    return restored


def next_unused_id(model: Model) -> int:
    """The one after the highest that the model has ever given."""
    last_ids = [model.unit_id(group.number, group.learner.next_id - 1) for group in groups_of(model)]
    return max(model.first_new_id, 1 + max(last_ids, default=-1))
