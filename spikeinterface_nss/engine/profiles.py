"""A model's units as the linker sees them."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ..learning.state import LearnerState
from ..learning.units import Unit
from ..presets.adaptive import Adaptive
from .model import Model


class GroupUnits(NamedTuple):
    number: int  # its place among the model's groups
    key: str  # by which it is known in another recording
    learner: LearnerState
    templates: dict[int, Unit]  # by unit id: the busiest of each


def groups_of(model: Model) -> Iterator[GroupUnits]:
    """Those that have templates."""
    seen = Counter[int | str]()
    for index, (group, engine) in enumerate(zip(model.groups, model.engines)):
        seen[group.label] += 1  # a gap may have divided the user's group
        if isinstance(engine, Adaptive) and len(engine.learner.units):
            units = sorted(engine.learner.units, key=lambda unit: unit.num_spikes)
            templates = {model.unit_id(index, unit.reported_id): unit for unit in units}
            yield GroupUnits(index, f"{group.label}/{seen[group.label]}", engine.learner, templates)
